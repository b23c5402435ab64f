"""The baselines of each task, by name, with their tuned settings."""

import dataclasses
import functools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np

from aloha_baselines.benchmark.copies import Original
from aloha_baselines.benchmark.policy_spec import Factory, PolicySpec, UnsuitedError, new_policy
from aloha_baselines.compat import REPLACED_BASELINES
from aloha_baselines.policy import EachAgent, Policy, own_env
from aloha_baselines.records import SettingValues, TunedSettings
from aloha_baselines.settings import Settings, Tuning, check_tuning_applies, read_tuning, tunable_fields, with_values
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.registry import calling_module
from aloha_env.options import Function, OptionValues
from aloha_env.tasks import ALL_TASKS, Task, make_task

# In a list of policies, these stand for the shipped agent and for all baselines.
SHIPPED, BASELINES = "shipped", "baselines"


class BaselineDetails(TypedDict, total=False):
    """What `register_baseline` can be told beside the factory, the kind and the settings.

    Attributes:
        suits: given the task as it is played, says whether the baseline applies. Two of one name exclude each other so.
        adapt: given the tuned settings and the task as it is played, returns the settings to use.
        tuned_as: the task id and the name under which shipped settings are found, if they are not its own.
        env_options: the task options that it needs, such as richer feedback.
        featured: whether tables show it unasked, and it stands beside an agent in `train`. By default it does.
        tuned: whether its settings were tuned for the task, where `tune` has no say in them.
    """

    suits: Callable[..., bool] | None
    adapt: Callable[..., Settings] | None
    tuned_as: tuple[str, str] | None
    env_options: OptionValues
    featured: bool
    tuned: bool | None


@dataclass(frozen=True, kw_only=True)
class Baseline:
    """A baseline of one task. Its fields are the arguments of `register_baseline`, and whether it is ours."""

    name: str
    is_ours: bool
    factory: Factory
    kind: str
    settings: Settings = None
    suits: Callable[..., bool] | None = None
    adapt: Callable[..., Settings] | None = None
    tuned_as: tuple[str, str] | None = None
    env_options: OptionValues = field(default_factory=dict)
    featured: bool = True
    tuned: bool | None = None

    def spec(self, task: Task) -> PolicySpec:
        """How to play it on a task."""
        settings = self.settings if self.adapt is None else self.adapt(self.settings, task)
        factory = self.factory if settings is None else functools.partial(_with_settings, self.factory, settings)
        digest = f"{self.name} {settings!r}" if self.is_ours else None
        return PolicySpec(factory, self.kind, self.env_options, digest, self.tuned)


def _with_settings(factory: Factory, settings: Settings, view: object) -> object:
    return factory(view, settings)


class _Entry(NamedTuple):
    task_id: str
    name: str
    baseline: Baseline
    module: str | None  # the one that registered it, if that is a user's


_BASELINES: dict[str, list[_Entry]] = {}
# By task id and the baseline's name.
_SHIPPED_SETTINGS: dict[str, dict[str, SettingValues]] = {}


def register_baseline(
    name: str,
    factory: Factory | str,
    tasks: str | Sequence[str],
    *,
    kind: str | None = None,
    settings: Settings = None,
    **details: Unpack[BaselineDetails],
) -> None:
    """Make a policy one of the "baselines" of some tasks, and of every task that is based on them.

    Args:
        name: its name in tables, and for `make_baseline`.
        factory: a callable, or "module:name". It takes the task's view, and returns an object with a batched
            `predict`, or a function from one observation to one action.
        tasks: one id or several.
        kind: "feedback" by default, or "fixed"; agents are ranked against both. An "oracle" is given the environment
            itself. Any other label says what else it knows, and keeps it out of the ranking.
        settings: a frozen dataclass of positive numbers, for `tune`. The factory gets it as a second argument.
        **details: any of `suits`, `adapt`, `env_options` and `featured`, as in `BaselineDetails`.

    Example:
        >>> def never_send(view):
        ...     return lambda observation: 0
        >>> register_baseline("silent", never_send, "SlottedAlohaNodes-v0", kind="fixed")
        >>> "silent" in baseline_names("SlottedAlohaNodes-v0")
        True
    """
    if not isinstance(name, str) or not name.strip() or name in (SHIPPED, BASELINES, "learned") or set(name) & {*":="}:
        raise InputError(f"a baseline needs a name of its own, without ':' or '=', got {checks.show(name)}")
    if settings is not None and (isinstance(settings, type) or not dataclasses.is_dataclass(settings)):
        raise InputError(f"settings must be an instance of a dataclass, got {checks.show(settings)}")
    checks.known_names("argument", details, BaselineDetails.__annotations__)
    function = Function().check("factory", factory)
    if not kind:
        kind = "oracle" if getattr(function, "oracle", False) else "feedback"
    baseline = Baseline(name=name, is_ours=False, factory=function, kind=kind, settings=settings, **details)
    task_ids = {make_task(task).task_id for task in ([tasks] if isinstance(tasks, str) else tasks)}
    if not task_ids:
        raise InputError("tasks must name at least one task, got none")
    module = calling_module()

    def is_replaced(entry: _Entry) -> bool:
        """A module may register its own baseline again, as a notebook's cell does."""
        is_own = module is not None and (entry.name, entry.module) == (name, module) and entry.task_id in task_ids
        return is_own and not _exclude_each_other(baseline, entry.baseline)

    for heir in ALL_TASKS.values():
        if task_ids & set(heir.registration.lineage):
            for other in _entries(heir):
                if other.name == name and not (is_replaced(other) or _exclude_each_other(baseline, other.baseline)):
                    raise InputError(f"{heir.task_id} already has a baseline called {name!r}: choose another name")
    for task_id in task_ids:
        kept = [entry for entry in _BASELINES.get(task_id, []) if not is_replaced(entry)]
        _BASELINES[task_id] = [*kept, _Entry(task_id, name, baseline, module)]


def register_built_in(name: str, factory: Factory, tasks: str | Sequence[str], **fields: Any) -> None:
    """`register_baseline` for one of ours, whose factory returns a `Controller`."""
    baseline = Baseline(name=name, is_ours=True, factory=factory, **{"kind": "feedback", **fields})
    for task_id in [tasks] if isinstance(tasks, str) else tasks:
        _BASELINES.setdefault(task_id, []).append(_Entry(task_id, name, baseline, None))


def _exclude_each_other(one: Baseline, other: Baseline) -> bool:
    """Two baselines may share a name only if each says which options it suits."""
    return one.suits is not None and other.suits is not None


def register_shipped_settings(package: str) -> None:
    """Read the tuned settings of a family's baselines, from the tuned.json in its package."""
    _SHIPPED_SETTINGS.update(json.loads(resources.files(package).joinpath("tuned.json").read_text(encoding="utf-8")))


def _entries(task: Task) -> list[_Entry]:
    """What was registered for a task and for its bases, those of the bases first."""
    return [entry for task_id in reversed(task.registration.lineage) for entry in _BASELINES.get(task_id, [])]


def all_baseline_names() -> list[str]:
    return list(dict.fromkeys(entry.name for entries in _BASELINES.values() for entry in entries))


def baselines(task: Task, tuned: Tuning | None = None) -> dict[str, Baseline]:
    """The baselines that suit a task, oracles first. `tuned` replaces their settings if it is for this task's id."""
    tuning = None if tuned is None else read_tuning(tuned)
    if tuning is not None and tuning["task"] != task.task_id:
        tuning = None
    if tuning is not None:
        names = [entry.name for entry in _entries(task)]
        checks.known_names(f"tuned baseline for {task.task_id}", tuning["settings"], names)
    suited = [entry for entry in _entries(task) if entry.baseline.suits is None or entry.baseline.suits(task)]
    found = {entry.name: _with_tuned_settings(entry, task, tuning) for entry in suited}
    return dict(sorted(found.items(), key=lambda item: item[1].kind != "oracle"))


def _with_tuned_settings(entry: _Entry, task: Task, tuning: TunedSettings | None) -> Baseline:
    baseline = entry.baseline
    if not tunable_fields(baseline.settings):
        return baseline
    tuned_on, tuned_name = baseline.tuned_as or (entry.task_id, entry.name)
    values = _SHIPPED_SETTINGS.get(tuned_on, {}).get(tuned_name, {})
    if tuning is not None and entry.name in tuning["settings"]:
        values = values | tuning["settings"][entry.name]
        fits = True
    else:
        fits = bool(values) and entry.task_id == task.task_id and not task.altered
    return dataclasses.replace(baseline, settings=with_values(baseline.settings, values), tuned=fits)


def featured_baselines(task: Task, tuned: Tuning | None = None) -> dict[str, PolicySpec]:
    """What stands beside a trained agent: one oracle, if the task has any, and the main baselines."""
    featured = {name: baseline for name, baseline in baselines(task, tuned).items() if baseline.featured}
    other_oracles = [name for name, baseline in featured.items() if baseline.kind == "oracle"][1:]
    return {name: baseline.spec(task) for name, baseline in featured.items() if name not in other_oracles}


def find_baseline(task: Task, name: str, tuned: Tuning | None = None) -> Baseline:
    found = baselines(task, tuned)
    if name not in found and name in REPLACED_BASELINES:
        raise InputError(f"the baseline {name!r} has been replaced by {REPLACED_BASELINES[name]!r}, which is stronger")
    if name not in found and any(entry.name == name for entry in _entries(task)):
        raise UnsuitedError(f"the baseline {name!r} does not suit this task's options; these do: {', '.join(found)}")
    if name not in found:
        raise UnsuitedError(
            f"unknown baseline for {task.task_id} {checks.show(name)}: {checks.suggestion(name, found)}"
        )
    return found[name]


def baseline_names(task_id: str) -> list[str]:
    """The names of the baselines that suit a task, oracles first. `task_id` may be "module:Id".

    Example:
        >>> baseline_names("SlottedAlohaCoexist-v0")
        ['oracle-model-aware', 'bayes-mix', 'fixed', 'random']
    """
    return list(baselines(make_task(task_id)))


def make_baseline(name: str, env: object, *, tuned: Tuning | None = None) -> Policy:
    """Make a baseline that plays an environment, with its tuned settings.

    Args:
        name: one of `baseline_names`.
        env: any of our environments, inside any wrappers, or a `DummyVecEnv` or `SyncVectorEnv` of them.
        tuned: what `tune` returned, or the file that it wrote. By default, the shipped settings.

    Returns:
        A policy with Stable-Baselines3's `predict`. Pass the state that it returns to its next call.

    Example:
        >>> import gymnasium
        >>> env = gymnasium.make("aloha_env:SlottedAloha-v0")
        >>> policy = make_baseline("estimator", env)
        >>> observation, info = env.reset(seed=0)
        >>> action, state = policy.predict(observation, state=None)
        >>> action in env.action_space
        True
    """
    own = own_env(env)
    check_tuning_applies(tuned, [own.task], unknown=["max_episode_steps"])  # A wrapper may hold the time limit.
    spec = find_baseline(own.task, name, tuned).spec(own.task)
    given = own if spec.kind == "oracle" else own.task.view
    with np.errstate(under="ignore"):  # Some baselines tabulate tiny likelihoods.
        policy = spec.factory(given)
    if hasattr(policy, "predict"):
        return policy
    return EachAgent(own.task.view, functools.partial(new_policy, Original(spec.factory), given))
