"""Whether a recipe fits a task. All is checked before a run starts, so that nothing is written for one that cannot."""

import math

from gymnasium.spaces import Discrete

from aloha_agents.learner.family import family_of
from aloha_agents.policies.features import make_features
from aloha_agents.recipes.recipe import ALGORITHMS, Recipe, family_option_names
from aloha_baselines.benchmark.copies import copied
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Task
from aloha_env.vector import AlohaVectorEnv

# These have an effect only where the features or the shaping say so, as have the families' own options.
_OF_FEATURES = ("window", "memory", "relative", "overshoot_cost")


def check_fit(task: Task, recipe: Recipe) -> None:
    """Refuse a recipe that cannot train on the task."""
    task.require_time_limit("a score")
    features, family = make_features(task.view, recipe), family_of(task)
    outputs = features.output_space()
    _check_agents(task, recipe.algorithm)
    suited = [name for name in _algorithms_for_agents(task) if isinstance(outputs, ALGORITHMS[name].action_spaces)]
    if recipe.algorithm not in suited:
        actions = "discrete" if isinstance(outputs, Discrete) else "continuous"
        problem = f"{task.task_id} has {actions} actions: it needs {' or '.join(suited)}, got {recipe.algorithm}"
        for name, value in task.view.action_options.items():
            if value is None:
                problem += f". For other actions, give {name}"
        raise InputError(problem)
    checks.choice(f"shaping for {task.task_id}", recipe.shaping, family.shapings)
    task.engine(recipe.num_envs)  # It refuses what would not fit in memory.

    samples = steps_in_a_rollout(task, recipe)
    if ALGORITHMS[recipe.algorithm].replays:
        samples = max(samples, recipe.replay_size)
    if samples < 2:
        raise InputError("PPO needs num_envs * rollout_steps of at least 2, got 1")
    size = 4 * (3 * samples * features.size + 6 * recipe.batch_size * sum(recipe.hidden))
    checks.fits_in_memory(size, f"a training buffer of {samples:,} steps with batch_size={recipe.batch_size:,}")


def _algorithms_for_agents(task: Task) -> list[str]:
    return [name for name, one in ALGORITHMS.items() if one.many_agents in (None, bool(task.agent_shape))]


def _check_agents(task: Task, algorithm: str) -> None:
    if algorithm not in _algorithms_for_agents(task):
        agents = "one agent" if task.agent_shape else "many agents"
        raise InputError(f"algorithm={algorithm!r} needs a task with {agents}, got {task.task_id}: use 'ppo'")
    if algorithm == "mappo" and task.state_space() is None:
        raise InputError(f"algorithm='mappo' needs a task with a state(), got {task.task_id}: use 'ppo'")


def steps_in_a_rollout(task: Task, recipe: Recipe) -> int:
    return recipe.num_envs * math.prod(task.agent_shape) * recipe.rollout_steps


def unused_training_options(task: Task, recipe: Recipe) -> dict[str, str]:
    """The options that a user chose to no effect, each with the end of the sentence "NAME does nothing ..."."""
    features, family = make_features(task.view, recipe), family_of(task)
    unused = {}
    used = {*features.used_options(), *family.shapings[recipe.shaping].used_options}
    for name in (*_OF_FEATURES, *family_option_names()):
        if name not in used:
            unused[name] = f"on {task.task_id} with features={recipe.features!r} and shaping={recipe.shaping!r}"
    if recipe.chosen & {"episode_packets", "truth_weight", "truth_cost"}:
        _, info = AlohaVectorEnv(1, copied(task)).reset(seed=0)
        if family.packets(task, info) is None:
            unused["episode_packets"] = f"on {task.task_id}, which does not count packets"
        if family.truths(info) is None and not ALGORITHMS[recipe.algorithm].reads_state:
            unused |= dict.fromkeys(("truth_weight", "truth_cost"), f"on {task.task_id}, which has no truth to guess")
    if not recipe.recurrent:
        unused |= dict.fromkeys(("truth_weight", "truth_cost"), "without an LSTM: give recurrent")
    if recipe.algorithm in ("ppo", "mappo") and isinstance(features.output_space(), Discrete):
        unused |= dict.fromkeys(("initial_noise", "final_noise"), "with discrete actions: PPO explores by entropy")
    if recipe.algorithm == "asymmetric":
        if isinstance(features.output_space(), Discrete):
            unused["initial_noise"] = "with discrete actions"
        else:
            unused["entropy"] = "with continuous actions, whose noise adapts itself"
    if not recipe.hidden:
        unused["activation"] = "without a hidden layer"
    unused |= dict.fromkeys(ALGORITHMS[recipe.algorithm].ignores, f"with algorithm={recipe.algorithm!r}")
    return {name: reason for name, reason in unused.items() if name in recipe.chosen}
