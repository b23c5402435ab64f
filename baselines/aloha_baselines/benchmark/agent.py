"""A user's policy with all that decides how it acts, and the options with which its task is then played."""

import inspect
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from aloha_baselines.benchmark.actors import MEANINGS
from aloha_baselines.benchmark.copies import Original, is_a, is_sb3_model
from aloha_baselines.benchmark.models import as_ours, check_same_meaning, reimported, was_trained_further
from aloha_baselines.benchmark.policy_spec import Given, PolicySpec, Trained, UnsuitedError, takes_a_batch
from aloha_env import checks
from aloha_env.adapter import origin_of_spaces
from aloha_env.checks import InputError, require_torch_stack
from aloha_env.core import Task
from aloha_env.core.rules import TaskDescription, without_threads
from aloha_env.core.view import View, view_from
from aloha_env.options import OptionValues, plain_options

if TYPE_CHECKING:
    from aloha_baselines.benchmark.wrapping import Wrapper


class Training(NamedTuple):
    """The task that a policy was trained on, and its view. A live environment's options hold its callables."""

    task: TaskDescription
    view: View


class Agent:
    """A policy of your own, for `benchmark` and `evaluate`, with what it was trained under.

    Args:
        policy: a Stable-Baselines3 or sb3-contrib model; any object whose `predict` takes a batch [row, column]; a
            torch module for such a batch, or one with CleanRL's `get_action` or `get_action_and_value`; or a function
            from one observation [column] to one action.
        wrappers: what stood between the environment and the policy, innermost first: callables that each wrap a
            Gymnasium environment, then those that wrap a VecEnv. Or the live training environment, to copy them
            from. By default, those of the model's own environment.
        deterministic: whether it plays its likeliest action or a sample. By default it samples with many agents only.
        returns: what its output means, or the first of several, where the shapes do not tell. That is "actions";
            "values", "logits" or "probabilities" of shape [row, action]; or a torch module's (mean, log_std), as a
            "gaussian" that is clipped to the Box or a "squashed gaussian" that goes through tanh.
        **options: those of the task that are the policy's own affair, such as `feedback` or `discrete_actions`.
            By default, those that a model was trained with.

    Example:
        >>> from aloha_agents import benchmark
        >>> silent = Agent(lambda observation: 0)
        >>> results = benchmark("SlottedAlohaNodes-v0", [silent], episodes=30, grid_episodes=0, max_episode_steps=9)
        >>> results["rows"][0]["sum_rate"]
        0.0
    """

    def __init__(
        self,
        policy: object,
        wrappers: Any = None,
        *,
        deterministic: bool | None = None,
        returns: str | None = None,
        **options: object,
    ) -> None:
        if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
            raise InputError(
                f"an Agent's policy must be a loaded model, a torch module or a function, got {checks.show(policy)}"
            )
        if inspect.ismethod(policy) and policy.__name__ == "predict":
            raise InputError("give an Agent the model itself, and not its predict")
        if returns is not None and not takes_a_batch(policy):
            raise InputError(f"returns={returns!r} is for a model or a module: a function must return the action")
        self.policy, self.options = policy, plain_options(options)
        self.deterministic = None if deterministic is None else checks.flag("deterministic", deterministic)
        self.returns = None if returns is None else checks.choice("value of returns", returns, MEANINGS)
        self.wrappers = [wrappers] if callable(wrappers) else wrappers
        if isinstance(self.wrappers, list | tuple) and not all(callable(wrapper) for wrapper in self.wrappers):
            raise InputError(f"wrappers must be callables that each take an environment, got {checks.show(wrappers)}")

    def spec(self, task: Task) -> PolicySpec:
        """How to play it on a task. It is an error if it would not act there as it did in training."""
        wrappers, trained_view = _wrappers_of(self), _trained_view(self)
        own = self._own_options(task, trained_view)
        played = task.with_options(brought=own)
        if trained_view is not None:
            check_same_meaning(trained_view, played.view, ignored=("slots_per_step",))
        wrapping = None
        if wrappers:
            require_torch_stack("an Agent with wrappers")
            from aloha_baselines.benchmark.wrapping import Wrappers, require_blind  # It imports torch.

            require_blind(played, wrappers)
            wrapping = Wrappers(played, wrappers)
        return PolicySpec(
            Given(as_ours(self.policy)),
            "user",
            own,
            sampled=None if self.deterministic is None else not self.deterministic,
            returns=self.returns,
            wrapping=wrapping,
            wrappers_are_known=wrappers is not None,
        )

    def _own_options(self, task: Task, trained_view: View | None) -> OptionValues:
        """The options that it brings along. They must not contradict those that were chosen for the task."""
        for name in self.options.keys() - set(task.policy_option_names()):
            known = checks.suggestion(name, task.policy_option_names())
            raise UnsuitedError(f"unknown option of an Agent {name!r}: {known}")
        if trained_view is not None and trained_view.kind != task.view.kind:
            raise UnsuitedError(f"it was trained on {trained_view.task_id}, another kind of task")
        for name in self.options.keys() & task.chosen_options:
            if task.with_options({name: self.options[name]}).view != task.view:
                raise InputError(f"it has {name}={self.options[name]}, but the task has {task.options()[name]}")
        if trained_view is None:
            task.with_options(self.options)  # It refuses one without effect.
            return self.options
        return {**trained_view.policy_options, **self.options}


def training_of(policy: object) -> Training | None:
    """What a run, a model or an `Agent` was trained on, if that is known."""
    agent = Agent(policy) if is_sb3_model(policy) else policy
    if not isinstance(agent, Agent):
        return _stored(policy)
    if isinstance(reimported(agent.policy), Trained):  # An export that no environment has changed.
        return _stored(agent.policy)
    live = _live_training(agent)
    if live is not None or not was_trained_further(agent.policy):
        return live or _stored(agent.policy)
    if agent.wrappers is None:
        raise InputError(
            "this exported model was trained further, and its file does not say on which options. Load it with "
            "env= its training environment, or write aloha_agents.Agent(model, wrappers=[]) and give the options"
        )
    return None


def _stored(model: object) -> Training | None:
    """What a policy's own file says of its training."""
    ours = as_ours(model)
    if isinstance(ours, Trained):
        return Training(ours.about, ours.view)
    is_sb3 = is_sb3_model(model) or is_a(model, "stable_baselines3.common.policies", "BasePolicy")
    origin = origin_of_spaces(model) if is_sb3 else None
    return None if origin is None else Training(cast(TaskDescription, origin), view_from(origin["view"]))


def _live_env(agent: Agent) -> object:
    """The environment that an agent was trained in, or None."""
    if agent.wrappers is not None and not isinstance(agent.wrappers, list | tuple):
        return agent.wrappers
    return agent.policy.get_env() if is_sb3_model(agent.policy) else None  # type: ignore[attr-defined]


def _live_training(agent: Agent) -> Training | None:
    env = _live_env(agent)
    if env is None:
        return None
    from aloha_baselines.benchmark.training_envs import training_task  # It imports torch.

    task = training_task(env)
    if task is None:
        return None
    description = task.describe()
    description["options"] |= {name: task.options()[name] for name in task.custom_callables(task.changes)}
    return Training(description, task.view)


def _trained_view(agent: Agent) -> View | None:
    """A model that was loaded into an environment of other ranges has two. Only its owner knows which it now has."""
    live, stored = _live_training(agent), _stored(agent.policy)
    if live is not None and stored is not None and _live_env(agent) is not agent.wrappers:
        try:
            check_same_meaning(stored.view, live.view, ignored=("slots_per_step",))
        except UnsuitedError as error:
            raise InputError(
                f"{error}, in the environment that it was loaded into. If it was trained on there, "
                "write aloha_agents.Agent(model, wrappers=model.get_env())"
            ) from None
    training = live or stored
    return None if training is None else training.view


def _wrappers_of(agent: Agent) -> "Sequence[Wrapper] | None":
    """An agent's wrappers, or None if nobody has said what they were."""
    env = _live_env(agent)
    if env is None or isinstance(agent.wrappers, list | tuple):
        return agent.wrappers
    if isinstance(as_ours(agent.policy), Trained):
        return []  # It makes its own features, for which it had the wrapper of `wrap` in training.
    from aloha_baselines.benchmark.training_envs import training_wrappers  # It imports torch.

    found = training_wrappers(env)
    if agent.wrappers is None and not found:
        return None  # A model that was loaded into a bare environment has not told how it was trained.
    return found


def specs_of(name: str, runs: Sequence[object], task: Task) -> list[PolicySpec]:
    """How to play each run of a policy. Raises UnsuitedError if they are not made for the task."""
    specs = [_spec(run, task) for run in runs]
    originals = [Original((spec.factory, spec.wrapping)) for spec in specs] if len(specs) > 1 else []
    seeds = [run.about["seed"] for run in runs if isinstance(run, Trained)]
    if len(set(seeds)) < len(seeds) or any(one.is_like(other) for one, other in itertools.combinations(originals, 2)):
        raise InputError(f"the policy {name!r} has two runs of one seed, which would understate training variance")
    return specs


def _spec(policy: object, task: Task) -> PolicySpec:
    if isinstance(policy, Trained):
        policy.fitted_to(task.with_options(brought=policy.view.policy_options).view)
        return policy.spec()
    if takes_a_batch(policy) and not isinstance(policy, type):
        policy = Agent(policy)
    if isinstance(policy, Agent):
        return policy.spec(task)
    if not callable(policy):
        raise InputError(f"a policy must be a name, a path, a callable or have predict, got {checks.show(policy)}")
    kind = "oracle" if getattr(policy, "oracle", False) else "user"
    return PolicySpec(policy, kind)


def as_played(task: Task, policies: Sequence[object], given: OptionValues) -> Task:
    """The registered `task` with the given options, over those that its policies were trained with."""
    candidates = []
    for policy in policies:
        training = training_of(policy)
        if training is not None and training.task["task"] == task.task_id:
            _require_same_definition(task, training)
            own = training.view.policy_options
            shared = {
                name: value for name, value in without_threads(training.task["options"]).items() if name not in own
            }
            if shared.get("max_episode_steps") in (None, -1, checks.MAX_SLOTS):  # A score needs a time limit.
                shared.pop("max_episode_steps", None)
            candidates.append(task.with_options(given, stored=shared))
    played, *others = candidates or [task.with_options(given)]
    for other in others:
        if differing := _differences(played, other):
            raise InputError(
                f"the policies of {task.task_id} were trained with different values of {', '.join(differing)}: "
                "give the values that all should play with, or --standard (standard=True in Python)"
            )
    # A stored run is scored as it was, also under options that an earlier release accepted.
    if given or not (candidates and all(isinstance(policy, Trained) for policy in policies)):
        played.check_scoring()
    played.engine(1)  # It refuses a task that cannot be played, before any job starts.
    return played


def _require_same_definition(task: Task, training: Training) -> None:
    then, now = training.task["definition"], task.describe()["definition"]
    if then != now:
        raise InputError(
            f"{task.task_id} was {then} in training, but is now {now}. Register it as it was, "
            "or give benchmark --standard (standard=True in Python) to play it as it is now"
        )


def _differences(one: Task, other: Task) -> list[str]:
    ours, theirs = one.options(), other.options()
    names = sorted(without_threads({**one.changes, **other.changes}))
    return [name for name in names if not _are_alike(ours.get(name), theirs.get(name))]


def _are_alike(one: object, other: object) -> bool:
    """Each of several live environments may have made its own reward from the same code."""
    return one == other or (callable(one) and Original(one).is_like(Original(other)))
