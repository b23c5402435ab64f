"""An agent from outside: a model, a module or a function, and all that decides how it really acts."""

import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from aloha_agents.loading import reimported, was_trained_further
from aloha_agents.policies.trained import TrainedPolicy
from aloha_baselines.evaluation.copies import is_a, is_sb3_model
from aloha_baselines.evaluation.outputs import MEANINGS
from aloha_baselines.evaluation.outside_policy import as_ours, check_same_meaning
from aloha_baselines.evaluation.policy_spec import Given, PolicySpec, UnsuitedError, takes_a_batch
from aloha_env import checks
from aloha_env.adapter import origin_of_spaces
from aloha_env.checks import require_torch_stack
from aloha_env.core.rules import TaskDescription
from aloha_env.core.view import View, view_from
from aloha_env.options import OptionValues, plain_options
from aloha_env.tasks import Task

if TYPE_CHECKING:
    from aloha_agents.external.wrapping import Wrapper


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
            raise ValueError(
                f"an Agent's policy must be a loaded model, a torch module or a function, got {checks.show(policy)}"
            )
        if inspect.ismethod(policy) and policy.__name__ == "predict":
            raise ValueError("give an Agent the model itself, and not its predict")
        if returns is not None and not takes_a_batch(policy):
            raise ValueError(f"returns={returns!r} is for a model or a module: a function must return the action")
        self.policy, self.options = policy, plain_options(options)
        self.deterministic = None if deterministic is None else checks.flag("deterministic", deterministic)
        self.returns = None if returns is None else checks.choice("value of returns", returns, MEANINGS)
        self.wrappers = [wrappers] if callable(wrappers) else wrappers
        if isinstance(self.wrappers, list | tuple) and not all(callable(wrapper) for wrapper in self.wrappers):
            raise ValueError(f"wrappers must be callables that each take an environment, got {checks.show(wrappers)}")

    def spec(self, task: Task) -> PolicySpec:
        """Describe the agent for an evaluation, or raise a ValueError if it would not act as it did in training.

        Args:
            task: the task that it is to play.

        Returns:
            How to make it, with the options that it needs.
        """
        wrappers, trained_view = _wrappers_of(self), _trained_view(self)
        own = self._own_options(task, trained_view)
        played = task.with_options(brought=own)
        if trained_view is not None:
            check_same_meaning(trained_view, played.view, ignored=("slots_per_step",))
        wrapping = None
        if wrappers:
            require_torch_stack("an Agent with wrappers")
            from aloha_agents.external.wrapping import Wrappers, require_blind  # It imports torch.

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
                raise ValueError(f"it has {name}={self.options[name]}, but the task has {task.options()[name]}")
        if trained_view is None:
            task.with_options(self.options)  # It refuses one without effect.
            return self.options
        return {**trained_view.policy_options, **self.options}


def training_of(policy: object) -> Training | None:
    """What a run, a model or an `Agent` was trained on, if that is known."""
    agent = Agent(policy) if is_sb3_model(policy) else policy
    if not isinstance(agent, Agent):
        return _stored(policy)
    if isinstance(reimported(agent.policy), TrainedPolicy):  # An export that no environment has changed.
        return _stored(agent.policy)
    live = _live_training(agent)
    if live is not None or not was_trained_further(agent.policy):
        return live or _stored(agent.policy)
    if agent.wrappers is None:
        raise ValueError(
            "this exported model was trained further, and its file does not say on which options. Load it with "
            "env= its training environment, or write aloha_agents.Agent(model, wrappers=[]) and give the options"
        )
    return None


def _stored(model: object) -> Training | None:
    """What a policy's own file says of its training."""
    ours = as_ours(model)
    if isinstance(ours, TrainedPolicy):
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
    from aloha_agents.external.training_envs import training_task  # It imports torch.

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
            raise ValueError(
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
    if isinstance(as_ours(agent.policy), TrainedPolicy):
        return []  # It makes its own features, for which it had the wrapper of `wrap` in training.
    from aloha_agents.external.training_envs import training_wrappers  # It imports torch.

    found = training_wrappers(env)
    if agent.wrappers is None and not found:
        return None  # A model that was loaded into a bare environment has not told how it was trained.
    return found
