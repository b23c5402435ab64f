"""The baselines by name, the tasks that each suits, and their tuned settings."""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import joblib

from aloha_baselines.controller import Policy, own_env, public_view
from aloha_baselines.controllers import adaptive, estimator, per_node, static
from aloha_baselines.evaluation.protocol import check_task
from aloha_baselines.evaluation.rollouts import PolicySpec, sample_network, setting_task
from aloha_env import checks
from aloha_env.engines.nodes import NODE_TASK, NodeTask
from aloha_env.tasks.setting import MAIN_TASK

FAIR_TASK, SIC_TASK, TRAFFIC_TASK = "SlottedAlohaFair-v0", "SlottedAlohaSIC-v0", "SlottedAlohaTraffic-v0"


@dataclass(frozen=True)
class Baseline:
    """`build` takes the environment (oracles) or its public view, then `settings` if there are any."""

    kind: str
    build: Callable[..., Policy]
    settings: Any = None
    env_options: Mapping[str, Any] = field(default_factory=dict)

    def spec(self) -> PolicySpec:
        return PolicySpec(functools.partial(_build, self), self.kind, self.env_options, repr(joblib.hash(self)))


def _build(baseline: Baseline, env: Any) -> Policy:
    return baseline.build(env) if baseline.settings is None else baseline.build(env, baseline.settings)


def _searched_oracle(env: Any, settings: static.SearchedSettings) -> Policy:
    return static.Oracle(env, settings.choose)


def _fixed_oracle(env: Any, settings: static.FixedSettings) -> Policy:
    return static.Fixed(public_view(env), settings)  # type: ignore[arg-type]


def untuned_baselines(task_id: str, options: Mapping[str, Any]) -> dict[str, Baseline]:
    """The baselines that apply to a task with these options, oracles first."""
    if task_id == NODE_TASK:
        return {
            "oracle-persistent": Baseline("oracle", per_node.optimal_persistent),
            "oracle-round-robin": Baseline("oracle", per_node.RoundRobin),
            "fading-threshold": Baseline(
                "sees fading", per_node.FadingThreshold, per_node.FadingSettings(), {"see_fading": True}
            ),
            "aloha-q": Baseline("feedback", per_node.AlohaQ, per_node.AlohaQSettings()),
            "binary-backoff": Baseline("feedback", per_node.NodeBackoff, per_node.NodeBackoffSettings()),
            "random": Baseline("fixed", per_node.Persistent),
        }
    task = setting_task(task_id, options)
    sample = sample_network(task)
    saturated, receiver = sample.saturated, sample.receiver
    found = {}
    if saturated and receiver == "capture":
        found["oracle-theorem"] = Baseline("oracle", functools.partial(static.Oracle, choose=static.theorem_setting))
    if saturated:
        choose = static.memoryless_setting
        found["oracle-memoryless"] = Baseline("oracle", functools.partial(static.Oracle, choose=choose))
    if task_id == TRAFFIC_TASK:
        found["oracle-static"] = Baseline("oracle", _searched_oracle, static.SearchedSettings())
    if receiver != "sic":
        found["estimator"] = Baseline("feedback", estimator.Estimator, estimator.EstimatorSettings())
    elif task.feedback != "counts":
        found["estimator"] = Baseline("feedback", estimator.SicEstimator, estimator.SicEstimatorSettings())
    found["pseudo-bayesian"] = Baseline("feedback", adaptive.PseudoBayesian, adaptive.PseudoBayesianSettings())
    found["hill-climber"] = Baseline("feedback", adaptive.HillClimber, adaptive.HillClimberSettings())
    found["fixed"] = Baseline("fixed", static.Fixed, static.FixedSettings())
    if task.actions.cutoff_phase:
        found["binary-backoff"] = Baseline("fixed", static.binary_backoff, static.BackoffSettings())
    return found | {"random": Baseline("fixed", static.Random)}


@functools.cache
def _tuned() -> dict[str, dict[str, dict[str, Any]]]:
    return json.loads(resources.files("aloha_baselines").joinpath("tuned.json").read_text())


def baselines(task_id: str, options: Mapping[str, Any]) -> dict[str, Baseline]:
    """The baselines of a task, with the settings that were tuned on its default options."""
    found = untuned_baselines(task_id, options)
    for name, baseline in found.items():
        # The SIC estimator has settings of its own, whichever task it is met in.
        tuned_on = SIC_TASK if baseline.build is estimator.SicEstimator else task_id
        if tuned_on == SIC_TASK and baseline.build is estimator.Estimator:
            tuned_on = MAIN_TASK
        if values := _tuned().get(tuned_on, {}).get(name):
            found[name] = dataclasses.replace(baseline, settings=with_values(baseline.settings, values))
    if task_id == NODE_TASK:
        crowd = NodeTask.from_options(options).network.num_nodes / NodeTask().network.num_nodes
        for name, baseline in found.items():
            found[name] = dataclasses.replace(baseline, settings=baseline.settings and baseline.settings.scaled(crowd))
    if task_id == FAIR_TASK:  # It has one network, so the search for the best fixed setting knew the truth.
        searched = Baseline("oracle", _fixed_oracle, found["fixed"].settings)
        found = dict(sorted((found | {"oracle-static": searched}).items(), key=lambda item: item[1].kind != "oracle"))
    return found


def with_values(settings: Any, values: Mapping[str, Any]) -> Any:
    return dataclasses.replace(
        settings, **{name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}
    )


def baseline_names(task_id: str) -> list[str]:
    """The names of the baselines that suit a task."""
    return list(baselines(check_task(task_id), {}))


def leading_oracle(found: Mapping[str, Baseline]) -> dict[str, Baseline]:
    """The one oracle that stands beside a trained agent, or nothing if the task has none."""
    return dict([item for item in found.items() if item[1].kind == "oracle"][:1])


def pick(found: Mapping[str, Baseline], name: str, task_id: str) -> Baseline:
    if name not in found and name in baseline_names(task_id):
        raise ValueError(
            f"the baseline {name!r} does not suit this receiver, traffic or cutoff_phase; these do: {', '.join(found)}"
        )
    return found[checks.choice(f"baseline for {task_id}", name, found)]


def make_baseline(name: str, env: Any) -> Policy:
    """A tuned baseline for an environment: single, vector, `AlohaVecEnv`, `DummyVecEnv` or per-node."""
    env = own_env(env)
    found = baselines(env.task_id, _as_options(env.task))
    spec = pick(found, name, env.task_id).spec()
    return spec.make(env if spec.kind == "oracle" else public_view(env))


def _as_options(task: Any) -> dict[str, Any]:
    """The options of a task that decide which baselines apply, and with which settings."""
    if isinstance(task, NodeTask):
        return {"num_nodes": task.network.num_nodes}
    return {"scenario": task.scenario, "feedback": task.feedback, "cutoff_phase": task.actions.cutoff_phase}
