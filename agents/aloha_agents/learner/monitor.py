"""What goes on beside every learner: the learning curve, checkpoints, the progress bar and the TensorBoard log."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from aloha_agents import runs
from aloha_agents.learner.plans import Plan, first_difference
from aloha_agents.policies.trained import TrainedPolicy
from aloha_agents.runs import About, Scaling
from aloha_baselines import storage
from aloha_baselines.aids import optional, progress_bar
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.rollouts import mean_score
from aloha_baselines.records import CurvePoint
from aloha_env.checks import InputError

# A point of the learning curve has up to this many episodes, and fewer where they would take more decisions.
_CURVE_POINTS, _CURVE_EPISODES, _CURVE_DECISIONS = 12, 32, 10**6
Tensors = Mapping[str, torch.Tensor]


def finite_arrays(tensors: Tensors) -> dict[str, np.ndarray]:
    """Copies, which further training leaves as they are."""
    arrays = {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise FloatingPointError("a weight is not a finite number")
    return arrays


class Monitor:
    """A run's progress. It starts from the checkpoint in the run's folder, if there is one.

    Attributes:
        steps: the steps that have been learned from.
        scaling: that of the run's observations. A checkpoint's own replaces the one that is given.
    """

    def __init__(self, plan: Plan, folder: Path, scaling: Scaling | None) -> None:
        self._plan, self._folder, self.checkpoint = plan, folder, folder / runs.CHECKPOINT
        self.steps, self.scaling = 0, scaling
        self._curve: list[CurvePoint] = []
        self._resumed_at: list[int] = []
        self._losses: Mapping[str, float] = {}
        self._stored: Mapping[str, np.ndarray] = {}
        if self.checkpoint.exists():
            self._resume()

    def _resume(self) -> None:
        header, self._stored = storage.read_archive(self.checkpoint, "checkpoint")
        try:
            if first_difference(header["plan"], self._plan.describe()):
                raise InputError(f"it belongs to another run than {runs.CONFIG} describes")
            self.steps, self.scaling = int(header["steps"]), header["scaling"]
            self._curve, self._resumed_at = header["curve"], header["resumed_at"]
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self.checkpoint} is damaged: {error}") from error
        if not self.is_finished:
            self._resumed_at.append(self.steps)

    def restore(self, tensors: Tensors) -> None:
        """Give a learner's tensors their values from the checkpoint, if there is one."""
        for name, tensor in tensors.items():
            if not self._stored or (name.startswith("scaler/") and name not in self._stored):  # Earlier runs had none.
                continue
            if name not in self._stored or self._stored[name].shape != tensor.shape:
                raise InputError(f"{self.checkpoint} is damaged: it has no {name} of shape {tuple(tensor.shape)}")
            tensor.data.copy_(torch.tensor(self._stored[name]))

    @property
    def is_finished(self) -> bool:
        return self.steps >= self._plan.recipe.steps

    def start(self, progress: bool | None) -> None:
        total, self._saved_at = self._plan.recipe.steps, time.monotonic()
        self._bar = progress_bar(
            progress, "training", "step", total, initial=self.steps, unit_scale=True, mininterval=1
        )
        self._log: SummaryWriter | None = None
        with self._logging():
            self._log = SummaryWriter(self._folder / runs.TENSORBOARD, filename_suffix=runs.LOG_SUFFIX)

    def close(self) -> None:
        self._bar.close()
        if self._log is not None:
            with self._logging():
                self._log.close()

    def _logging(self) -> Any:
        return optional(f"the TensorBoard log in {str(self._folder / runs.TENSORBOARD)!r}")

    def advance(self, steps: int, losses: Mapping[str, float]) -> None:
        """Take note that the learner has learned from this many steps in all."""
        self.steps, self._losses = steps, losses
        self._bar.update(min(steps, self._plan.recipe.steps) - self._bar.n)

    @property
    def validation_is_due(self) -> bool:
        return not self._curve or self.steps >= self._curve[-1]["steps"] + self._plan.recipe.steps / _CURVE_POINTS

    def validate(self, actor: Mapping[str, np.ndarray]) -> None:
        """Add a point to the learning curve."""
        task = self._plan.task
        decisions = task.max_episode_steps * math.prod(task.agent_shape)
        episodes = min(max(_CURVE_DECISIONS // decisions, 2), _CURVE_EPISODES)
        score = mean_score(task, self.policy(actor).spec(), protocol.episode_seeds(protocol.VALIDATION_SEEDS, episodes))
        self._curve.append({"steps": self.steps, "score": score})
        self._bar.set_postfix_str(f"score {score:.3f}", refresh=False)
        log, self._log = self._log, None
        if log is not None:
            with self._logging():
                log.add_scalar("validation/score", score, self.steps)
                for name, loss in self._losses.items():
                    log.add_scalar(f"train/{name}_loss", loss, self.steps)
                self._log = log  # After a failure, it stays None.

    @property
    def checkpoint_is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._plan.recipe.checkpoint_seconds

    def save(self, tensors: Tensors) -> None:
        header = {"plan": self._plan.describe(), **self._history()}
        storage.write_archive(self.checkpoint, "checkpoint", header, finite_arrays(tensors))
        self._saved_at = time.monotonic()

    def policy(self, actor: Mapping[str, np.ndarray]) -> TrainedPolicy:
        origin = {"command": self._plan.command, "versions": protocol.versions()}
        about = {**self._plan.describe(), **origin, **self._history()}
        return TrainedPolicy(self._plan.task.view, cast(About, about), actor)

    def _history(self) -> dict[str, object]:
        return {"steps": self.steps, "resumed_at": self._resumed_at, "curve": self._curve, "scaling": self.scaling}
