"""From a plan to a trained policy. Importing this module imports torch."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from aloha_agents.learner.asymmetric import AsymmetricActorCritic
from aloha_agents.learner.calibration import calibrate
from aloha_agents.learner.envs import AgentRows
from aloha_agents.learner.monitor import Monitor
from aloha_agents.learner.plans import Plan
from aloha_agents.learner.ppo import Ppo
from aloha_agents.learner.torch_settings import torch_defaults
from aloha_agents.policies.features import make_features
from aloha_agents.policies.trained import TrainedPolicy
from aloha_agents.recipes.recipe import AsymmetricRecipe, PpoRecipe, Recipe
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.copies import copied, isolated, seed_global_generators
from aloha_env.checks import InputError

# A thread of the simulator needs this many environments to pay for itself.
_ENVS_FOR_A_THREAD = 32
_MOST_THREADS = 8


def _learner_class(recipe: Recipe) -> Any:
    if isinstance(recipe, AsymmetricRecipe):
        return AsymmetricActorCritic
    if isinstance(recipe, PpoRecipe):
        return Ppo
    from aloha_agents.learner.off_policy import OffPolicyLearner  # It imports Stable-Baselines3.

    return OffPolicyLearner


def prepare(plan: Plan, folder: Path, cores: int = 1) -> tuple[Any, Monitor]:
    """The learner and its monitor, from the checkpoint in `folder` if there is one. Call it inside `isolated`."""
    task, recipe = plan.task, plan.recipe
    seed_global_generators(0)
    scaling, units = calibrate(copied(task), recipe)
    monitor = Monitor(plan, folder, scaling)
    if monitor.scaling is None:  # The run began when rewards were taken as they came.
        units = units._replace(reward=1.0)
    if "num_threads" not in task.chosen_options:  # One core is for the updates.
        threads = min(cores - 1, recipe.num_envs // _ENVS_FOR_A_THREAD, _MOST_THREADS)
        task = dataclasses.replace(task, num_threads=max(threads, 1))
    rng = np.random.default_rng([plan.seed, monitor.steps])
    seed_global_generators(int(rng.integers(2**63)))
    rows = AgentRows(task, recipe, units, protocol.training_env_seed(plan.seed, monitor.steps))
    learner = _learner_class(recipe)(recipe, rows, make_features(task.view, recipe, monitor.scaling), rng)
    monitor.restore(learner.tensors())
    return learner, monitor


def fit(plan: Plan, folder: Path, cores: int, progress: bool | None) -> TrainedPolicy:
    """Train to the plan's end, with checkpoints and a log in `folder`."""
    with isolated(), torch_defaults():  # One thread is fastest for networks this small.
        learner, monitor = prepare(plan, folder, cores)
        if not monitor.is_finished:
            monitor.start(progress)
            try:
                learner.fit(monitor, cores)
                monitor.validate(learner.actor_arrays())
                monitor.save(learner.tensors())
            except FloatingPointError as error:
                checkpoint = monitor.checkpoint
                kept = f"{checkpoint} is from before that" if checkpoint.exists() else "There is no checkpoint yet"
                raise InputError(
                    f"training stopped after {monitor.steps:,} steps, because a loss was not a finite number. "
                    f"{kept}. Lower learning_rate={plan.recipe.learning_rate:g}"
                ) from error
            finally:
                monitor.close()
        return monitor.policy(learner.actor_arrays())
