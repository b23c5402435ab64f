"""A run's folder: what it holds, who may write there, and what it was started with."""

import contextlib
import dataclasses
import itertools
import json
import os
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from aloha_agents.learner.recipes import RECIPES, Recipe, default_recipe, make_recipe
from aloha_agents.policies.features import make_features
from aloha_baselines import storage
from aloha_baselines.controller import public_view
from aloha_baselines.evaluation import protocol
from aloha_baselines.evaluation.comparison import describe_options
from aloha_baselines.evaluation.digests import versions
from aloha_baselines.evaluation.rollouts import make_envs, task_option_names
from aloha_env import checks
from aloha_env.engines.nodes import NODE_TASK
from aloha_env.tasks.setting import MAIN_TASK, PINS

CONFIG, CHECKPOINT, POLICY, RESULTS = "config.json", "checkpoint.npz", "policy.npz", "results.json"
LEARNING_CURVE, SETTINGS, TENSORBOARD = "learning_curve.png", "settings.png", "tensorboard"
# In the order of deletion: an interrupted overwrite must not leave something that looks finished.
FILES = (RESULTS, CHECKPOINT, POLICY, LEARNING_CURVE, SETTINGS, TENSORBOARD, CONFIG)


@dataclass(frozen=True)
class Plan:
    """All that decides a training run."""

    task: str
    recipe_name: str
    seed: int
    options: Mapping[str, Any]
    recipe: Recipe

    def describe(self) -> dict[str, Any]:
        described = {
            "task": self.task,
            "recipe_name": self.recipe_name,
            "seed": self.seed,
            "options": describe_options(self.options),
            "recipe": dataclasses.asdict(self.recipe),
        }
        return json.loads(storage.to_json(described))

    def command(self) -> str:
        """A command that repeats the run."""
        stock = dataclasses.asdict(make_recipe(self.task, self.recipe_name, {}))
        changed = {name: value for name, value in dataclasses.asdict(self.recipe).items() if value != stock[name]}
        words = ["aloha-env", "train", "--task", self.task, "--recipe", self.recipe_name, "--seed", str(self.seed)]
        for name, value in (self.describe()["options"] | changed).items():
            values = value if isinstance(value, list | tuple) else [value]
            if name == "snr_db" and len(values) > 1:
                name, values = "nodes", ["FILE"]
            words += [
                "--" + name.replace("_", "-"),
                *(str(one).lower() if isinstance(one, bool) else str(one) for one in values),
            ]
        return shlex.join(words)


def _check_buffers(recipe: Recipe, envs: Any) -> None:
    rows = recipe.num_envs * (envs.task.network.num_nodes if envs.task_id == NODE_TASK else 1)
    samples = recipe.replay_size if recipe.algorithm == "sac" else rows * recipe.rollout_steps
    if samples < 2:
        raise ValueError("PPO needs num_envs * rollout_steps of at least 2, got 1")
    width = make_features(public_view(envs), recipe).size
    size = 4 * (3 * samples * width + 6 * recipe.batch_size * sum(recipe.hidden))
    checks.fits_in_memory(size, f"a training buffer of {samples:,} steps with batch_size={recipe.batch_size:,}")


def make_plan(task: str | None, recipe: str | None, seed: int | None, options: Mapping[str, Any]) -> Plan:
    """Check everything, so that nothing is written for a run that cannot start."""
    task = protocol.check_task(task or MAIN_TASK)
    name = checks.choice("recipe", recipe or default_recipe(task), RECIPES)
    training = {key: value for key, value in options.items() if key in Recipe.option_names()}
    env_options = {key: value for key, value in options.items() if key not in training}
    any_task = sorted({name for other in protocol.TASK_IDS for name in task_option_names(other)})
    checks.known_names("option", env_options, [*any_task, *Recipe.option_names()])
    settings = make_recipe(task, name, training)
    _check_buffers(settings, make_envs(task, env_options, settings.num_envs))
    return Plan(
        task, name, checks.whole_number("seed", seed or 0, 0, protocol.MAX_TRAINING_SEED), env_options, settings
    )


def stored_options(task: str, stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A run's environment options, overridden by `given`. A stored scenario or reward is never imported."""
    options = dict(stored)
    for name in ("scenario", "reward") if task != NODE_TASK else ():
        if name in options and name not in given:
            raise ValueError(
                f"this run used a custom {name}, {checks.show(options[name])}. "
                f"Loading a run imports nothing, so give the {name} again"
            )
    per_node = isinstance(options.get("snr_db"), list)
    resized = "num_nodes_range" in given or given.get("num_nodes") not in (None, np.size(options.get("snr_db", 0)))
    if per_node and resized and not {"snr_db", "snr_db_range"} & given.keys():
        raise ValueError(f"this run has an SNR for each of {len(options['snr_db'])} nodes: give a new snr_db too")
    if per_node and "snr_db" in given:
        options.setdefault("num_nodes", len(options["snr_db"]))  # A new common SNR keeps the number of nodes.
    if checks.is_sequence(given.get("snr_db")):
        options.pop("num_nodes", None)
    for pin, span in PINS.items():
        for new, displaced in ((pin, span), (span, pin)):
            if new in given and given[new] != stored.get(new):
                options.pop(displaced, None)
    return options | dict(given)


def resumed_plan(
    folder: Path, task: str | None, recipe: str | None, seed: int | None, options: Mapping[str, Any]
) -> Plan:
    """The plan stored in `folder`. Whatever is given again must agree with it."""
    config = storage.read_json(folder / CONFIG, "run")
    try:
        stored = {key: config[key] for key in ("task", "recipe_name", "seed", "options", "recipe")}
        merged = stored["recipe"] | stored_options(stored["task"], stored["options"], options)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{folder / CONFIG} is damaged: {error!r}") from error
    plan = make_plan(
        task or stored["task"], recipe or stored["recipe_name"], stored["seed"] if seed is None else seed, merged
    )
    before, now = (
        {**described, **described["options"], **described["recipe"]} for described in (stored, plan.describe())
    )
    for name in sorted(now.keys() - {"options", "recipe"}):
        if before.get(name) != now[name]:
            raise ValueError(
                f"{folder} was started with {name}={checks.show(before.get(name))}, got {checks.show(now[name])}: "
                "leave the option out to resume, or train into a new folder"
            )
    return plan


def output_folder(out: str | os.PathLike[str] | None, task: str | None, resume: bool, overwrite: bool) -> Path:
    """`out`, or else runs/TASK, runs/TASK-2 and so on: the first free one, or the last used one to resume."""
    if out is not None:
        return Path(out)
    if overwrite:
        raise ValueError("overwrite needs out, the folder of the run to replace")
    stem = protocol.check_task(task or MAIN_TASK)
    names = (Path("runs", stem if number == 1 else f"{stem}-{number}") for number in itertools.count(1))
    last = None
    while (folder := next(names)).exists():
        last = folder
    return last if resume and last else folder


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in FILES)


def seed_folders(root: Path) -> list[Path]:
    """The runs that `train_seeds` put in `root`."""
    return sorted(folder for folder in root.glob("seed-*") if holds_run(folder))


def experiment(described: Mapping[str, Any]) -> dict[str, Any]:
    """What the seeds of one experiment have in common, from a run's configuration or a policy's `about`."""
    recipe = {name: value for name, value in described["recipe"].items() if name != "checkpoint_seconds"}
    return {"task": described["task"], **described["options"], **recipe}


def require_one_experiment(runs: Sequence[Mapping[str, Any]], what: str) -> None:
    first, *others = map(experiment, runs)
    for other in others:
        for name in sorted(first.keys() | other.keys()):
            if first.get(name) != other.get(name):
                values = f"{checks.show(first.get(name))} and {checks.show(other.get(name))}"
                raise ValueError(f"{what} would mix runs that differ in more than the seed: {name} is {values}")


def refuse_to_overwrite(folder: Path) -> None:
    if holds_run(folder):
        raise FileExistsError(
            f"{folder} already holds a run: continue it with --resume, replace it with --overwrite, "
            "or choose another --out"
        )


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create the folder and keep other processes out of it. The lock dies with its process."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise FileExistsError(f"another process is working in {folder}") from None
    with lock:
        yield


def clear(folder: Path) -> None:
    """Delete a run's own files, and nothing else."""
    for name in FILES:
        if name == TENSORBOARD:
            shutil.rmtree(folder / name, ignore_errors=True)
        else:
            (folder / name).unlink(missing_ok=True)


def ensure_config(folder: Path, plan: Plan) -> None:
    """Write the configuration, unless the run already has one."""
    if (folder / CONFIG).exists():
        return
    storage.write_json(folder / CONFIG, "run", plan.describe() | {"command": plan.command(), "versions": versions()})
