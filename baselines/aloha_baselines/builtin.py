"""The baselines that come with aloha-env, and the tasks and options that each suits."""

from functools import partial

from aloha_baselines.controllers import estimator, hill_climber, oracles, per_node, pseudo_bayesian, static
from aloha_baselines.registry import register_baseline
from aloha_env.tasks import MAIN_TASK, NODE_TASK
from aloha_env.tasks.setting import SettingTask

PAPER, DRIFT, FAIR, GROUPS, SIC, TRAFFIC = (
    f"SlottedAloha{name}-v0" for name in ("Paper", "Drift", "Fair", "Groups", "SIC", "Traffic")
)
SETTING_TASKS = (MAIN_TASK, PAPER, DRIFT, FAIR, GROUPS, SIC, TRAFFIC)


def _saturated(task: SettingTask) -> bool:
    return task.sample_network().saturated


def _theorems_hold(task: SettingTask) -> bool:
    return _saturated(task) and task.sample_network().receiver == "capture"


def _without_sic(task: SettingTask) -> bool:
    return task.sample_network().receiver != "sic"


def _sic_with_power(task: SettingTask) -> bool:
    return not _without_sic(task) and task.feedback != "counts"


def _with_backoff(task: SettingTask) -> bool:
    return task.actions.cutoff_phase > 0


def register_builtin_baselines() -> None:
    _register_setting_oracles()
    _register_setting_rivals()
    _register_node_baselines()


def _register_setting_oracles() -> None:
    oracle = partial(register_baseline, kind="oracle")
    oracle(
        "oracle-theorem", partial(oracles.Oracle, choose=oracles.theorem_setting), SETTING_TASKS, suits=_theorems_hold
    )
    oracle(
        "oracle-memoryless", partial(oracles.Oracle, choose=oracles.memoryless_setting), SETTING_TASKS, suits=_saturated
    )
    oracle("oracle-static", oracles.searched_oracle, TRAFFIC, settings=oracles.SearchedSettings())
    # Fair has one network, so the search for the best fixed setting knew the truth.
    oracle("oracle-static", oracles.fixed_oracle, FAIR, settings=static.FixedSettings(), tuned_as=(FAIR, "fixed"))


def _register_setting_rivals() -> None:
    plain = partial(
        register_baseline, "estimator", estimator.Estimator, settings=estimator.EstimatorSettings(), suits=_without_sic
    )
    plain([task for task in SETTING_TASKS if task != SIC])
    plain(SIC, tuned_as=(MAIN_TASK, "estimator"))
    rival = partial(register_baseline, tasks=SETTING_TASKS)
    rival(
        "estimator",
        estimator.SicEstimator,
        settings=estimator.SicEstimatorSettings(),
        suits=_sic_with_power,
        tuned_as=(SIC, "estimator"),
    )
    rival(
        "pseudo-bayesian",
        pseudo_bayesian.PseudoBayesian,
        settings=pseudo_bayesian.PseudoBayesianSettings(),
        featured=False,
    )
    rival("hill-climber", hill_climber.HillClimber, settings=hill_climber.HillClimberSettings(), featured=False)
    rival("fixed", static.Fixed, kind="fixed", settings=static.FixedSettings())
    rival(
        "binary-backoff",
        static.binary_backoff,
        kind="fixed",
        settings=static.BackoffSettings(),
        suits=_with_backoff,
        featured=False,
    )
    rival("random", static.Random, kind="fixed")


def _register_node_baselines() -> None:
    node = partial(register_baseline, tasks=NODE_TASK)
    scaled = partial(node, adapt=per_node.scaled_to_crowd)
    node("oracle-persistent", per_node.optimal_persistent, kind="oracle")
    node("oracle-round-robin", per_node.RoundRobin, kind="oracle")
    scaled(
        "fading-threshold",
        per_node.FadingThreshold,
        kind="sees fading",
        settings=per_node.FadingSettings(),
        env_options={"see_fading": True},
        featured=False,
    )
    scaled("aloha-q", per_node.AlohaQ, settings=per_node.AlohaQSettings())
    scaled("binary-backoff", per_node.NodeBackoff, settings=per_node.NodeBackoffSettings(), featured=False)
    node("random", per_node.Persistent, kind="fixed")
