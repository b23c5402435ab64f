"""A run's folder: what it holds, what it stores about itself, and who may write there."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypedDict

from aloha_baselines import own_files, storage
from aloha_baselines.aids import optional
from aloha_baselines.records import CurvePoint
from aloha_env.checks import InputError
from aloha_env.core.rules import TaskDescription
from aloha_env.tasks import MAIN_TASK, make_task

CONFIG, CHECKPOINT, POLICY, RESULTS = "config.json", "checkpoint.npz", "policy.npz", "results.json"
LEARNING_CURVE, SETTINGS, TENSORBOARD = "learning_curve.png", "settings.png", "tensorboard"
LOG_SUFFIX = ".aloha-env"

_RECORDS, _PICTURES = (CONFIG, CHECKPOINT, POLICY, RESULTS), (LEARNING_CURVE, SETTINGS)
# A run that is to replace another is trained here, inside that one's folder.
_REPLACEMENT = ".aloha-env-replacement"


def output_folder(out: str | os.PathLike[str] | None, task: str | None, resume: bool, overwrite: bool) -> Path:
    """`out`, or else runs/TASK, runs/TASK-2 and so on: the first free one, or the last used one to resume."""
    if out is not None:
        return storage.user_path(out)
    if overwrite:
        raise InputError("overwrite needs out, the folder of the run to replace")
    task_id = make_task(task or MAIN_TASK).task_id
    folder, last_used, number = Path("runs", task_id), None, 1
    while folder.exists():
        last_used, number = folder, number + 1
        folder = Path("runs", f"{task_id}-{number}")
    return last_used if resume and last_used else folder


def holds_run(folder: Path) -> bool:
    return any((folder / name).is_file() and own_files.has_our_format(folder / name) for name in _RECORDS)


def seed_folders(root: Path) -> list[Path]:
    """The runs that `train_seeds` put in `root`."""
    return sorted(folder for folder in root.glob("seed-*") if holds_run(folder))


def require_room(folder: Path, may_hold_run: bool) -> None:
    """Refuse a folder in which training would replace a user's file, or a run that is to stay."""
    for name in _RECORDS:
        own_files.require_ours(folder / name)
    for name in _PICTURES:  # They are drawn once the policy is written.
        own_files.require_ours(folder / name, lambda _: (folder / POLICY).exists())
    if holds_run(folder) and not may_hold_run:
        raise FileExistsError(
            f"{folder} already holds a run: continue it with --resume, replace it with --overwrite, "
            "or choose another --out"
        )


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create the folder and keep other processes out of it. The lock dies with its process."""
    from filelock import FileLock, Timeout  # It imports asyncio, which is slow.

    folder.mkdir(parents=True, exist_ok=True)
    lock, is_taken = FileLock(folder / ".aloha-env.lock"), False
    with optional(f"a lock on {folder}, so let no other process work there"):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            is_taken = True
    if is_taken:
        raise FileExistsError(f"another process is working in {folder}")
    try:
        yield
    finally:
        lock.release()


def workplace(folder: Path) -> Path:
    """Where the latest run of a folder is trained: in it, or in its unfinished replacement."""
    return folder / _REPLACEMENT if (folder / _REPLACEMENT / CONFIG).exists() else folder


def new_workplace(folder: Path) -> Path:
    """Where to train a new run, so that any old one stays whole until the new one is."""
    if not holds_run(folder):
        return folder
    drop_replacement(folder)
    (folder / _REPLACEMENT).mkdir()
    return folder / _REPLACEMENT


def drop_replacement(folder: Path) -> None:
    if (folder / _REPLACEMENT).exists():
        shutil.rmtree(folder / _REPLACEMENT)


def finish_replacement(folder: Path) -> None:
    """Put a finished replacement in its run's place. Until its configuration has moved, `--resume` repeats this."""
    new = workplace(folder)
    if new == folder:
        return
    require_room(folder, may_hold_run=True)
    for file in [*(folder / name for name in (*_PICTURES, RESULTS)), *folder.glob(f"{TENSORBOARD}/*{LOG_SUFFIX}")]:
        file.unlink(missing_ok=True)
    for name in (CHECKPOINT, POLICY, RESULTS, *_PICTURES):
        if (new / name).exists():
            storage.write_atomically(folder / name, (new / name).read_bytes())
    with optional("the TensorBoard log"):
        shutil.copytree(new / TENSORBOARD, folder / TENSORBOARD, dirs_exist_ok=True)
    (new / CONFIG).replace(folder / CONFIG)
    drop_replacement(folder)


class PlanDescription(TaskDescription):
    """All that decides a run: its task, its recipe's name, its seed, and the value of every training option."""

    recipe_name: str
    seed: int
    recipe: dict[str, Any]


class Scaling(TypedDict):
    """How the general features bring observations to a size of about 1. A run measures it before its first step.

    Attributes:
        odds_columns: the columns whose log-odds are added.
        centres, gains: for each column and then each log-odds, what is taken off it, and the factor after that.
        first_is_blank: whether an episode's first observation tells nothing, and is shown as zeros.
    """

    odds_columns: list[int]
    centres: list[float]
    gains: list[float]
    first_is_blank: bool


class About(PlanDescription):
    """Where a trained policy came from.

    Attributes:
        command: a command that trains it again.
        versions: of aloha-env, Python and the libraries.
        steps: the steps that it was trained for.
        resumed_at: the steps at which its run was resumed from a checkpoint.
        curve: its validation scores along the way.
        scaling: that of its observations, or None if its run began before release 0.4.0.
    """

    command: str
    versions: dict[str, str]
    steps: int
    resumed_at: list[int]
    curve: list[CurvePoint]
    scaling: Scaling | None
