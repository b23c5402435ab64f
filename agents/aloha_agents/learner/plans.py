"""All that decides a training run: made from a user's words, or read back from a stored run."""

import json
import math
import shlex
import warnings
from collections.abc import Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

from gymnasium.spaces import Discrete

from aloha_agents.flags import as_words
from aloha_agents.learner.family import family_of
from aloha_agents.policies.features import make_features
from aloha_agents.recipes.recipe import (
    LEARNERS,
    AsymmetricRecipe,
    MappoRecipe,
    PpoRecipe,
    Recipe,
    check_names,
    stored_recipe,
    training_options,
)
from aloha_agents.recipes.registry import comes_with_task, default_recipe, find_recipe, recipes_of
from aloha_agents.runs import PlanDescription
from aloha_baselines import storage
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.copies import copied
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.registry import all_task_options
from aloha_env.core.rules import TaskDescription, without_threads
from aloha_env.options import OptionValues
from aloha_env.tasks import ALL_TASKS, MAIN_TASK, Task, find_task, make_task
from aloha_env.vector import AlohaVectorEnv

# Training ends with a whole rollout. The user is told if that makes it longer by more than this share.
_MOST_SILENT_EXCESS = 0.1


@dataclass(frozen=True)
class Plan:
    """It carries the task and the recipe themselves, so a worker needs nothing registered.

    Attributes:
        flags: the words after `aloha-env train` that give all of it but the seed.
    """

    task: Task
    recipe_name: str
    seed: int
    recipe: Recipe
    flags: Sequence[str]

    def describe(self) -> PlanDescription:
        """The plan as a run's files hold it."""
        recipe = {**self.recipe.retired, **self.recipe.values()}
        own = {"recipe_name": self.recipe_name, "seed": self.seed, "recipe": recipe}
        return json.loads(storage.to_json({**self.task.describe(), **own}))

    @property
    def command(self) -> str:
        """A command that repeats the run.

        It leaves out --out and --episodes, which do not affect training. A recipe that the task's module does not
        register is written out as options. A callable appears as module:name, or as <name> if it cannot be imported,
        and the command then refuses it.
        """
        return shlex.join(["aloha-env", "train", *self.flags, "--seed", str(self.seed)])


def make_plan(task: str | None, recipe: str | None, seed: int | None, options: OptionValues) -> Plan:
    """The plan of a new run. An option that would have no effect is an error."""
    registered = make_task(task or MAIN_TASK)
    task_options, training = _split(registered, options)
    played, name = make_task(registered, task_options), recipe or default_recipe(registered)
    chosen = find_recipe(registered, name).with_values(training)
    check_fit(played, chosen)
    for option, reason in unused_training_options(played, chosen).items():
        raise InputError(
            f"{option} does nothing {reason}. Leave it out, or name another recipe than {name!r} with --recipe"
        )
    played.check_scoring()
    _warn_if_steps_are_rounded_far(played, chosen)
    return _plan(played, name, seed or 0, family_of(played).fitted(played, chosen))


def _split(task: Task, options: OptionValues) -> tuple[OptionValues, OptionValues]:
    """The task's options and the training options."""
    if not options.keys() & set(task.parts):  # A user's own part, such as a reward, may bring more options.
        check_names(options, others=tuple(sorted(all_task_options())))
    training = {name: value for name, value in options.items() if name in training_options()}
    for name in training.keys() & task.options().keys():
        raise InputError(
            f"{name} is an option of both {task.task_id} and training: "
            "give it to register_task or to register_recipe, whichever you mean"
        )
    return {name: value for name, value in options.items() if name not in training}, training


def _warn_if_steps_are_rounded_far(task: Task, recipe: Recipe) -> None:
    rollout = steps_in_a_rollout(task, recipe)
    played = math.ceil(recipe.steps / rollout) * rollout
    if played > (1 + _MOST_SILENT_EXCESS) * recipe.steps:
        warnings.warn(
            f"steps={recipe.steps:,} becomes {played:,}, since training takes whole rollouts of {rollout:,} steps: "
            "for fewer, lower num_envs or rollout_steps",
            stacklevel=3,
        )


def _plan(task: Task, recipe_name: str, seed: int, recipe: Recipe) -> Plan:
    seed = checks.whole_number("seed", seed, 0, protocol.MAX_TRAINING_SEED)
    return Plan(task, recipe_name, seed, recipe, _flags(task, recipe_name, recipe))


def _flags(task: Task, recipe_name: str, recipe: Recipe) -> list[str]:
    """The task, a recipe that a new process would know, and the options that differ from theirs."""

    def changes_from(base_name: str) -> OptionValues:
        base = find_recipe(task, base_name).values()
        return {name: value for name, value in recipe.values().items() if value != base.get(name)}

    known = [name for name in recipes_of(task) if comes_with_task(task, name)]
    base_name = recipe_name if recipe_name in known else min(known, key=lambda name: len(changes_from(name)))
    options = {"task": task.registration.qualified_id, "recipe": base_name, **task.changes, **changes_from(base_name)}
    return as_words(options, task.declared_options() | training_options())


def read_plan(config: Path) -> PlanDescription:
    return cast(PlanDescription, storage.read_json(config, "run"))


def stored_task(stored: TaskDescription) -> Task:
    """The registered task of a run's configuration or a policy's `about`. Nothing is imported for it."""
    task_id = stored["task"]
    if stored["definition"] is not None and task_id not in ALL_TASKS:
        raise InputError(
            f"this run's task, {checks.show(task_id)}, is not registered. Loading a run imports nothing, so import "
            f"the module that registers it, or give MODULE:{task_id} as --task (for benchmark, as --tasks)"
        )
    return find_task(task_id)


def resumed_plan(config: Path, task: str | None, recipe: str | None, seed: int | None, options: OptionValues) -> Plan:
    """The plan stored in `config`. Whatever is given again must agree with it."""
    stored = read_plan(config)
    registered = make_task(task) if task else None
    try:
        _all_values(stored)
        then = stored_recipe(stored["recipe"])
        registered = registered or stored_task(stored)
    except (KeyError, TypeError) as error:
        raise InputError(f"{config} is damaged: {error!r}") from error
    task_options, training = _split(registered, options)
    plan = _plan(
        registered.with_options(task_options, stored=stored["options"]),
        recipe or stored["recipe_name"],
        stored["seed"] if seed is None else seed,
        then.with_values(training),
    )
    check_fit(plan.task, plan.recipe)
    if difference := first_difference(stored, plan.describe()):
        raise InputError(
            f"{config.parent} was started with {difference.name}={difference.first}, got {difference.second}: "
            "leave the option out to resume, or train into a new folder"
        )
    return plan


def require_one_experiment(runs: Sequence[PlanDescription], what: str) -> None:
    """Refuse runs that differ in anything that decides a result, beside the seed."""
    for other in runs[1:]:
        if difference := first_difference(runs[0], other, ignored={"seed", "recipe_name", "checkpoint_seconds"}):
            raise InputError(
                f"{what} would mix runs that differ in more than the seed: "
                f"{difference.name} is {difference.first} and {difference.second}"
            )


class Difference(NamedTuple):
    """A name, and its values in two runs as text."""

    name: str
    first: str
    second: str


def first_difference(
    first: PlanDescription, second: PlanDescription, ignored: Set[str] = frozenset()
) -> Difference | None:
    for one, other in zip(_all_values(first), _all_values(second), strict=True):
        for name in {**one, **other}:
            if name not in ignored and one.get(name) != other.get(name):
                return Difference(name, checks.show(one.get(name)), checks.show(other.get(name)))
    return None


def _all_values(run: PlanDescription) -> list[OptionValues]:
    """What a run is, its task's options, and its training options. Those that it predates have their defaults."""
    own = {"task": run["task"], "definition": run["definition"], "recipe_name": run["recipe_name"], "seed": run["seed"]}
    training = json.loads(storage.to_json(stored_recipe(run["recipe"]).values()))
    return [own, without_threads(run["options"]), training]


def check_fit(task: Task, recipe: Recipe) -> None:
    """Refuse a recipe that cannot train on the task."""
    task.require_time_limit("a score")
    features = make_features(task.view, recipe)
    for_agents = {name: one for name, one in LEARNERS.items() if one.many_agents in (None, bool(task.agent_shape))}
    if recipe.algorithm not in for_agents:
        agents = "one agent" if task.agent_shape else "many agents"
        raise InputError(f"algorithm={recipe.algorithm!r} needs a task with {agents}, got {task.task_id}: use 'ppo'")
    if isinstance(recipe, MappoRecipe) and task.state_space() is None:
        raise InputError(f"algorithm='mappo' needs a task with a state(), got {task.task_id}: use 'ppo'")
    outputs = features.output_space()
    if not isinstance(outputs, recipe.action_spaces):
        suited = [name for name, one in for_agents.items() if isinstance(outputs, one.action_spaces)]
        actions = "discrete" if isinstance(outputs, Discrete) else "continuous"
        problem = f"{task.task_id} has {actions} actions: it needs {' or '.join(suited)}, got {recipe.algorithm}"
        for name, value in task.view.action_options.items():
            if value is None:
                problem += f". For other actions, give {name}"
        raise InputError(problem)
    if recipe.shaping not in family_of(task).shapings:
        raise InputError(f"shaping={checks.show(recipe.shaping)} is not made for {task.task_id}: give 'scaled'")
    task.engine(recipe.num_envs)  # It refuses what would not fit in memory.

    samples = max(steps_in_a_rollout(task, recipe), recipe.values().get("replay_size", 0))
    if samples < 2:
        raise InputError("PPO needs num_envs * rollout_steps of at least 2, got 1")
    size = 4 * (3 * samples * features.size + 6 * recipe.batch_size * sum(recipe.hidden))
    checks.fits_in_memory(size, f"a training buffer of {samples:,} steps with batch_size={recipe.batch_size:,}")


def steps_in_a_rollout(task: Task, recipe: Recipe) -> int:
    return recipe.num_envs * math.prod(task.agent_shape) * recipe.rollout_steps


# These have an effect only where the features or the shaping say so.
_OF_FEATURES_AND_SHAPINGS = ("window", "relative", "overshoot_cost", "memory", "periods", "cycles", "collision_cost")


def unused_training_options(task: Task, recipe: Recipe) -> dict[str, str]:
    """The options that a user chose to no effect, each with the end of the sentence "NAME does nothing ..."."""
    features, family = make_features(task.view, recipe), family_of(task)
    is_discrete = isinstance(features.output_space(), Discrete)
    unused = {}
    used = {*features.used_options(), *family.shapings[recipe.shaping].used_options}
    for name in _OF_FEATURES_AND_SHAPINGS:
        if name not in used:
            unused[name] = f"on {task.task_id} with features={recipe.features!r} and shaping={recipe.shaping!r}"
    if not recipe.hidden:
        unused["activation"] = "without a hidden layer"
    if isinstance(recipe, PpoRecipe):
        of_guess = ("truth_weight", "truth_cost")
        if is_discrete:
            unused |= dict.fromkeys(("initial_noise", "final_noise"), "with discrete actions: PPO explores by entropy")
        if not recipe.recurrent:
            unused |= dict.fromkeys(of_guess, "without an LSTM: give recurrent")
        elif recipe.chosen & {*of_guess} and family.truths(AlohaVectorEnv(1, copied(task)).reset(seed=0)[1]) is None:
            unused |= dict.fromkeys(of_guess, f"on {task.task_id}, which has no truth to guess")
    if isinstance(recipe, AsymmetricRecipe):
        if is_discrete:
            unused["initial_noise"] = "with discrete actions"
        else:
            unused["entropy"] = "with continuous actions, whose noise adapts itself"
    return {name: reason for name, reason in unused.items() if name in recipe.chosen}
