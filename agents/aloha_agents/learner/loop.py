"""The training loop: Stable-Baselines3's `learn`, with progress, validation and checkpoints."""

import math
import time
from pathlib import Path

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger, SummaryWriter, TensorBoardOutputFormat

from aloha_agents import runs
from aloha_agents.learner import models
from aloha_agents.learner.envs import training_env
from aloha_agents.learner.plans import Plan, first_difference
from aloha_agents.learner.torch_settings import torch_threads
from aloha_agents.policies.trained import TrainedPolicy
from aloha_agents.runs import About
from aloha_baselines import storage
from aloha_baselines.aids import optional, progress_bar
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.protocol import versions
from aloha_baselines.benchmark.rollouts import mean_score
from aloha_baselines.records import CurvePoint
from aloha_env.checks import InputError

# A point of the learning curve has up to this many episodes, and fewer where they would take more decisions.
_CURVE_POINTS, _CURVE_EPISODES, _CURVE_DECISIONS = 12, 32, 10**6


class Trainer(BaseCallback):
    """Acts between updates, when the learner's state is whole."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._plan = plan
        self._venv = training_env(plan.task, plan.recipe)
        # The rounding of the initial weights depends on the number of threads, so that number is fixed.
        with torch_threads(2):
            self._learner = models.make_learner(plan.recipe, self._venv, plan.seed)
        self._model = self._learner.model
        self._curve: list[CurvePoint] = []
        self._resumed_at: list[int] = []

    def restore(self, path: Path) -> None:
        header, arrays = storage.read_archive(path, "checkpoint")
        try:
            if first_difference(header["plan"], self._plan.describe()):
                raise InputError(f"it belongs to another run than {runs.CONFIG} describes")
            self._learner.restore(arrays)
            self._model.num_timesteps, self._curve = int(header["steps"]), header["curve"]
            self._resumed_at = header["resumed_at"]
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path} is damaged: {error}") from error
        if self._model.num_timesteps < self._plan.recipe.steps:
            self._resumed_at.append(self._model.num_timesteps)

    def fit(self, folder: Path, progress: bool | None) -> TrainedPolicy:
        model, total, done = self._model, self._plan.recipe.steps, self._model.num_timesteps
        self._folder, self._saved_at = folder, time.monotonic()
        if done >= total:
            return self._policy()
        self._venv.seed(protocol.training_env_seed(self._plan.seed, done))
        logger = tensorboard_logger(folder / runs.TENSORBOARD)
        model.set_logger(logger)
        self._bar = progress_bar(progress, "training", "step", total, initial=done, unit_scale=True, mininterval=1)
        try:
            self._learn(total - done)
            self._validate()
            self._save()
        finally:
            self._bar.close()
            logger.close()
        return self._policy()

    def _learn(self, steps: int) -> None:
        try:
            self._learner.learn(steps, self)
            self._require_finite()
        except (FloatingPointError, ValueError) as error:
            # torch's distributions refuse a NaN with a ValueError, which a task may raise for other reasons.
            if isinstance(error, ValueError) and self._learner.is_finite():
                raise
            checkpoint = self._folder / runs.CHECKPOINT
            kept = f"{checkpoint} is from before that" if checkpoint.exists() else "There is no checkpoint yet"
            raise InputError(
                f"training stopped after {self._model.num_timesteps:,} steps, because a loss was not a finite number. "
                f"{kept}. Check the size of the rewards, or lower learning_rate={self._plan.recipe.learning_rate:g}"
            ) from error

    def _require_finite(self) -> None:
        if not self._learner.is_finite():
            raise FloatingPointError("a weight is not a finite number")

    def _policy(self) -> TrainedPolicy:
        about: About = {
            **self._plan.describe(),
            "command": self._plan.command,
            "versions": versions(),
            "steps": self._model.num_timesteps,
            "resumed_at": self._resumed_at,
            "curve": self._curve,
        }
        return TrainedPolicy(self._plan.task.view, about, self._learner.actor_arrays())

    def _on_step(self) -> bool:
        self._bar.update(min(self._model.num_timesteps, self._plan.recipe.steps) - self._bar.n)
        return True

    def _on_rollout_start(self) -> None:
        recipe = self._plan.recipe
        self._learner.before_rollout()
        if not self._curve or self._model.num_timesteps >= self._curve[-1]["steps"] + recipe.steps / _CURVE_POINTS:
            self._require_finite()
            self._validate()
        if time.monotonic() - self._saved_at >= recipe.checkpoint_seconds:
            self._require_finite()
            self._save()

    def _validate(self) -> None:
        task = self._plan.task
        decisions = task.max_episode_steps * math.prod(task.agent_shape)
        episodes = min(max(_CURVE_DECISIONS // decisions, 2), _CURVE_EPISODES)
        seeds = protocol.episode_seeds(protocol.VALIDATION_SEEDS, episodes)
        score = mean_score(task, self._policy().spec(), seeds)
        self._curve.append({"steps": self._model.num_timesteps, "score": score})
        self._model.logger.record("validation/score", score)
        self._model.logger.dump(self._model.num_timesteps)
        self._bar.set_postfix_str(f"score {score:.3f}", refresh=False)

    def _save(self) -> None:
        header = {
            "plan": self._plan.describe(),
            "steps": self._model.num_timesteps,
            "curve": self._curve,
            "resumed_at": self._resumed_at,
        }
        storage.write_archive(self._folder / runs.CHECKPOINT, "checkpoint", header, self._learner.arrays())
        self._saved_at = time.monotonic()


class _MarkedLog(TensorBoardOutputFormat):
    """Its file has a name by which an overwrite tells it from a user's own logs."""

    def __init__(self, folder: Path) -> None:
        self.writer, self._is_closed = SummaryWriter(folder, filename_suffix=runs.LOG_SUFFIX), False


class _TensorBoard(KVWriter):
    """Writes until its first failure."""

    def __init__(self, folder: Path) -> None:
        self._aid = f"the TensorBoard log in {str(folder)!r}"
        self._writer: TensorBoardOutputFormat | None = None
        with optional(self._aid):
            self._writer = _MarkedLog(folder)

    def write(self, key_values: dict[str, object], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with optional(self._aid):
                writer.write(key_values, key_excluded, step)
                self._writer = writer

    def close(self) -> None:
        if self._writer is not None:
            with optional(self._aid):
                self._writer.close()


def tensorboard_logger(folder: Path) -> Logger:
    return Logger(str(folder), [_TensorBoard(folder)])
