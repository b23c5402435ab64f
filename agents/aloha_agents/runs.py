"""A run's folder: what it holds, who may write there, and what it was started with."""

import contextlib
import dataclasses
import itertools
import json
import shlex
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from aloha_agents.recipes import RECIPES, Recipe, default_recipe, make_recipe
from aloha_baselines import protocol, storage
from aloha_baselines.comparison import describe_options, versions
from aloha_baselines.episodes import make_envs, task_option_names
from aloha_env import checks
from aloha_env.node_engine import NODE_TASK
from aloha_env.tasks import MAIN_TASK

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


def make_plan(task: str | None, recipe: str | None, seed: int | None, options: Mapping[str, Any]) -> Plan:
    """Check everything, so that nothing is written for a run that cannot start."""
    task = protocol.check_task(task or MAIN_TASK)
    name = checks.choice("recipe", recipe or default_recipe(task), RECIPES)
    training = {key: value for key, value in options.items() if key in Recipe.option_names()}
    env_options = {key: value for key, value in options.items() if key not in training}
    checks.known_names("option", env_options, [*task_option_names(task), *Recipe.option_names()])
    settings = make_recipe(task, name, training)
    make_envs(task, env_options, settings.num_envs)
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
    if isinstance(options.get("snr_db"), list) and "snr_db" in given:
        options.setdefault("num_nodes", len(options["snr_db"]))
    if checks.is_sequence(given.get("snr_db")):
        options.pop("num_nodes", None)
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


def default_folder(task: str | None, resume: bool) -> Path:
    """runs/TASK, runs/TASK-2 and so on: the first free one, or the last used one to resume."""
    stem = protocol.check_task(task or MAIN_TASK)
    names = (Path("runs", stem if number == 1 else f"{stem}-{number}") for number in itertools.count(1))
    last = None
    while (folder := next(names)).exists():
        last = folder
    return last if resume and last else folder


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in FILES)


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


def write_config(folder: Path, plan: Plan) -> None:
    storage.write_json(folder / CONFIG, "run", plan.describe() | {"command": plan.command(), "versions": versions()})
