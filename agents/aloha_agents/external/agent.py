"""An agent from outside: a model, a module or a function, and all that decides how it really acts."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from aloha_agents.external.outside_policy import OutsidePolicy
from aloha_agents.loading import reimported
from aloha_agents.policies.trained import TrainedPolicy, check_same_meaning
from aloha_baselines.evaluation.copies import is_sb3_model, is_torch_module
from aloha_baselines.evaluation.outputs import MEANINGS
from aloha_baselines.evaluation.policy_spec import Factory, PolicySpec
from aloha_baselines.evaluation.versions import fingerprint
from aloha_env import checks
from aloha_env.core.view import View
from aloha_env.options import OptionValues, plain_options
from aloha_env.tasks import Task

if TYPE_CHECKING:
    from aloha_agents.external.wrapping import Wrapper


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
            By default, those of the live environment.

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
        if returns is not None and _is_function(policy):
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
        wrappers, trained_view = self.training_env()
        own = self._own_options(task, trained_view)
        played = task.with_defaults(own)
        if trained_view is not None:
            check_same_meaning(trained_view, played.view, ignored={"slots_per_step"})
        factory = _factory(reimported(self.policy), wrappers, played, self.returns)
        sampled = None if self.deterministic is None else not self.deterministic
        digest = fingerprint((factory, own, sampled))
        return PolicySpec(factory, "user", own, digest, sampled=sampled, reusable=False)

    def training_env(self) -> tuple["Sequence[Wrapper] | None", View | None]:
        """Find out what the agent was trained under.

        Returns:
            Its wrappers, or None if nobody has said; and the view that it was trained on, or None if that is unknown.
        """
        policy, task = reimported(self.policy), live_task(self)
        if task is not None:
            return _wrappers_of(self), task.view
        return _wrappers_of(self), policy.view if isinstance(policy, TrainedPolicy) else None

    def _own_options(self, task: Task, trained_view: View | None) -> OptionValues:
        """The options that it brings along. They must not contradict those that were chosen for the task."""
        checks.known_names("option of an Agent", self.options, task.policy_option_names())
        if trained_view is not None and trained_view.kind != task.view.kind:
            raise ValueError(f"it was trained on {trained_view.task_id}, another kind of task")
        for name in self.options.keys() & task.chosen_options:
            if task.with_options({name: self.options[name]}).view != task.view:
                raise ValueError(f"it has {name}={self.options[name]}, but the task has {task.options()[name]}")
        if trained_view is None:
            return self.options
        return {**trained_view.policy_options, **self.options}


def _live_env(agent: Agent) -> object:
    """The environment that an agent was trained in, or None."""
    if agent.wrappers is not None and not isinstance(agent.wrappers, list | tuple):
        return agent.wrappers
    policy = reimported(agent.policy)
    return policy.get_env() if is_sb3_model(policy) else None


def live_task(agent: Agent) -> Task | None:
    """The task of an agent's live environment, with its options, if it has one of ours."""
    env = _live_env(agent)
    if env is None:
        return None
    from aloha_agents.external.training_envs import training_task  # It imports torch.

    return training_task(env)


def _wrappers_of(agent: Agent) -> "Sequence[Wrapper] | None":
    """An agent's wrappers, or None if nobody has said what they were."""
    env = _live_env(agent)
    if env is None or isinstance(agent.wrappers, list | tuple):
        return agent.wrappers
    from aloha_agents.external.training_envs import training_wrappers  # It imports torch.

    found = training_wrappers(env)
    if agent.wrappers is None and not found:
        return None  # A model that was loaded into a bare environment has not told how it was trained.
    return found


def _is_function(policy: object) -> bool:
    return not hasattr(policy, "predict") and not is_torch_module(policy)


def _factory(policy: Any, wrappers: "Sequence[Wrapper] | None", task: Task, returns: str | None) -> Factory:
    if wrappers:
        from aloha_agents.external.wrapping import checked_wrapping  # It imports torch and greenlet.

        wrapping = checked_wrapping(task, wrappers)
        return functools.partial(OutsidePolicy, policy, wrapping=wrapping, stated=True, returns=returns)
    if _is_function(policy):
        return functools.partial(_same_for_all, policy)
    return functools.partial(OutsidePolicy, policy, stated=wrappers is not None, returns=returns)


def _same_for_all(function: Callable[..., object], view: View) -> Callable[..., object]:
    return function
