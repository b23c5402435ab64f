"""Opening a shipped agent, a run, or a foreign Stable-Baselines3 zip; and exporting ours to such a zip."""

import json
import os
import pkgutil
import re
from pathlib import Path
from typing import Any

from aloha_agents import runs
from aloha_agents.policies.trained import TrainedPolicy, read_policy
from aloha_baselines import own_files, storage
from aloha_baselines.benchmark.copies import isolated
from aloha_baselines.benchmark.models import reimported
from aloha_baselines.benchmark.policy_spec import UnsuitedError
from aloha_baselines.policy import own_env
from aloha_env import checks
from aloha_env.checks import InputError, require_torch_stack
from aloha_env.tasks import ALL_TASKS, Task, make_task

SHIPPED_FOLDER = Path(__file__).parent / "shipped"
BEST_SEEDS = SHIPPED_FOLDER / "best.json"  # by task id, the name of a file in that task's folder
# A zip does not name its algorithm. Each has a field of its own, or a module for its policy; the first match counts.
_ALGORITHMS = {
    "sb3_contrib.common.recurrent": "sb3_contrib:RecurrentPPO",
    "sb3_contrib.common.maskable": "sb3_contrib:MaskablePPO",
    "sb3_contrib.qrdqn": "sb3_contrib:QRDQN",
    "sb3_contrib.crossq": "sb3_contrib:CrossQ",
    "top_quantiles_to_drop_per_net": "sb3_contrib:TQC",
    "cg_max_steps": "sb3_contrib:TRPO",
    "n_delta": "sb3_contrib:ARS",
    "exploration_fraction": "stable_baselines3:DQN",
    "clip_range": "stable_baselines3:PPO",
    "target_entropy": "stable_baselines3:SAC",
    "policy_delay": "stable_baselines3:TD3",
    "gae_lambda": "stable_baselines3:A2C",
}
Source = str | os.PathLike[str]


def load(source: Source, env: object = None, *, trust_pickle: bool = False) -> Any:
    """Open a trained policy.

    Args:
        source: a task id for its shipped agent, a run's folder, a policy file, or a Stable-Baselines3 .zip.
        env: if given, `load` checks that observations and actions mean there what they meant in training.
        trust_pickle: open a .zip, which runs the code pickled in it. Our own files hold only arrays and JSON.

    Returns:
        A policy with Stable-Baselines3's `predict`. Pass the state that it returns to its next call. Ours also have
        `about`, with the task, the recipe and the command that made them. Each object tosses coins of its own, and
        `set_random_seed` makes them repeat.

    Example:
        >>> import gymnasium
        >>> env = gymnasium.make("aloha_env:SlottedAloha-v0")
        >>> policy = load("SlottedAloha-v0", env)
        >>> observation, info = env.reset(seed=0)
        >>> action, state = policy.predict(observation, state=None)
        >>> action in env.action_space
        True
    """
    policy = _open(source, trust_pickle)
    if env is not None and isinstance(policy, TrainedPolicy):
        policy.fitted_to(own_env(env).task.view)
    return policy


def names_task(source: object) -> bool:
    """Whether `source` is "Id" or "module:Id". Other words with a colon are paths, or name a callable."""
    if not isinstance(source, str):
        return False
    return source in ALL_TASKS or bool(re.fullmatch(r"[\w.]+:\w[\w./]*-[\w.-]+", source) and not Path(source).exists())


def shipped_agent(task: Task) -> TrainedPolicy:
    """The best of `shipped_seeds` on validation episodes."""
    folder = _shipped_folder(task)
    return read_policy(folder / json.loads(BEST_SEEDS.read_bytes())[folder.name])


def shipped_seeds(task: Task) -> list[TrainedPolicy]:
    """The agents that were trained for the task, or else for its nearest base."""
    return [read_policy(file) for file in sorted(_shipped_folder(task).glob("seed-*.npz"))]


def _shipped_folder(task: Task) -> Path:
    for task_id in task.registration.lineage:
        if (SHIPPED_FOLDER / task_id).is_dir():
            return SHIPPED_FOLDER / task_id
    raise UnsuitedError(f"no agent is shipped for {task.task_id}")


def _open(source: Source, trust_pickle: bool) -> object:
    name, path = os.fspath(source), storage.user_path(source)
    if names_task(source):
        return shipped_agent(make_task(name))
    if not path.exists():
        raise FileNotFoundError(
            f"{name!r} is no run folder, file or shipped agent: {checks.suggestion(name, ALL_TASKS)}"
        )
    if path.is_file() and path.suffix == ".json":
        raise InputError(f"{path} holds no policy: give the run's folder, or its {runs.POLICY}")
    if path.is_file():
        return _load_zip(path, trust_pickle) if path.suffix.lower() == ".zip" else read_policy(path)
    if (path / runs.CONFIG).exists():
        storage.read_json(path / runs.CONFIG, "run")
        if not (path / runs.POLICY).exists():
            raise FileNotFoundError(f"the run in {path} has not finished: aloha-env train --resume --out {path}")
    elif not (path / runs.POLICY).exists():
        if inside := runs.seed_folders(path):
            raise FileNotFoundError(f"{path} holds no run itself; try {inside[0]}")
        raise FileNotFoundError(f"{path} holds no run")
    return read_policy(path / runs.POLICY)


def _fields_of_zip(path: Path) -> dict[str, Any]:
    fields = storage.read_json_member(path, "data")
    if not isinstance(fields, dict):
        raise InputError(f"{path} is no Stable-Baselines3 model: it has no table called data")
    return fields


def _is_export(path: Path) -> bool:
    """Whether `export_sb3` wrote this zip, and nobody has trained it further."""
    try:
        fields = _fields_of_zip(path)
    except InputError:
        return False
    return fields.get("policy_class", {}).get("__module__") == "aloha_agents.exported" and not fields["num_timesteps"]


def _load_zip(path: Path, trust_pickle: bool) -> object:
    if not trust_pickle:
        raise InputError(
            f"{path} is a Stable-Baselines3 zip, and opening one runs code from it. "
            "If you trust it, pass --trust-pickle (trust_pickle=True in Python)"
        )
    fields = _fields_of_zip(path)
    module = fields.get("policy_class", {}).get("__module__", "")
    name = next((name for sign, name in _ALGORITHMS.items() if sign in fields or module.startswith(sign)), None)
    if name is None:
        raise InputError(f"{path} holds no algorithm of Stable-Baselines3 or sb3-contrib: load it and pass the model")
    require_torch_stack("opening a Stable-Baselines3 zip")
    algorithm = pkgutil.resolve_name(name)
    with isolated():  # Loading seeds the global generators with the model's seed.
        return reimported(algorithm.load(path, device="cpu"))


def export_sb3(source: Source, out: Source, *, overwrite: bool = False) -> Path:
    """Write one of our policies as a Stable-Baselines3 zip, which its algorithm's `load` opens.

    Args:
        source: a task id for its shipped agent, a run's folder or a policy file. Only the folder of a run of PPO, SAC
            or DQN gives a trained critic.
        out: the file to write, whose name ends in .zip.
        overwrite: replace that file, if it is an earlier export.

    Returns:
        The file's path. The model's `predict` drives a plain environment, wherever aloha-env is installed.
    """
    path = storage.user_path(out)
    if path.suffix != ".zip":
        raise InputError(f"the exported file's name must end in .zip, got {str(path)!r}")
    require_torch_stack("export")
    policy: TrainedPolicy = load(source)
    own_files.prepare_file(path, overwrite, _is_export)
    from aloha_agents.exported import as_zip
    from aloha_agents.learner.torch_settings import torch_defaults

    checkpoint = storage.user_path(source) / runs.CHECKPOINT
    critic = storage.read_archive(checkpoint, "checkpoint")[1] if checkpoint.is_file() else None
    with isolated(), torch_defaults():
        storage.write_atomically(path, as_zip(policy, critic))
    return path
