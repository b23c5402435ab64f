"""The baselines of the tasks in which the receiver acts. Tables list them in this order."""

from functools import partial

from aloha_baselines.families.receiver import conditions, oracles, static
from aloha_baselines.families.receiver.backlog import Backlog, BacklogOracle, BacklogSettings
from aloha_baselines.families.receiver.backoff_search import backoff_setting
from aloha_baselines.families.receiver.counts_filter import CountsFilter, CountsFilterSettings
from aloha_baselines.families.receiver.estimator import Estimator, EstimatorSettings, SicEstimator, SicEstimatorSettings
from aloha_baselines.families.receiver.groups_filter import GroupsFilter, GroupsFilterSettings
from aloha_baselines.families.receiver.hill_climber import HillClimber, HillClimberSettings
from aloha_baselines.families.receiver.pseudo_bayesian import (
    PseudoBayesian,
    PseudoBayesianSettings,
    Rivest,
    RivestSettings,
)
from aloha_baselines.families.receiver.two_rules import TwoRules, TwoRulesSettings
from aloha_baselines.registry import register_built_in, register_shipped_settings
from aloha_baselines.settings import for_task
from aloha_env.tasks import MAIN_TASK

PAPER, DRIFT, FAIR, GROUPS, SIC, TRAFFIC, COUNTS = (
    f"SlottedAloha{name}-v0" for name in ("Paper", "Drift", "Fair", "Groups", "SIC", "Traffic", "Counts")
)
CHANNEL = "SlottedAlohaChannel-v1"
RECEIVER_TASKS = (MAIN_TASK, PAPER, DRIFT, FAIR, GROUPS, SIC, TRAFFIC, COUNTS, CHANNEL)

_register = partial(register_built_in, tasks=RECEIVER_TASKS)
_for_queues = partial(_register, settings=BacklogSettings(), suits=conditions.has_queues, adapt=for_task)


def register_receiver_baselines() -> None:
    register_shipped_settings("aloha_baselines.families.receiver")
    _register_oracles()
    _register_estimators()
    _register_simple_rules()


def _register_oracles() -> None:
    oracle = partial(_register, kind="oracle")
    oracle("oracle-search", oracles.search_oracle, suits=conditions.needs_search)
    oracle("oracle-theorem", oracles.theorem_oracle, suits=conditions.theorems_hold)
    memoryless = partial(oracles.Oracle, choose=oracles.memoryless_setting)
    oracle("oracle-memoryless", memoryless, suits=conditions.has_formulas)
    backoff = partial(oracles.Oracle, choose=backoff_setting)
    oracle("oracle-backoff", backoff, tasks=(MAIN_TASK, PAPER, DRIFT, COUNTS), suits=conditions.best_backoff_is_at_hand)
    _for_queues("oracle-backlog", BacklogOracle, kind="oracle", tuned_as=(TRAFFIC, "oracle-backlog"))
    oracle("oracle-static", oracles.static_oracle, tasks=TRAFFIC, settings=oracles.StaticOracleSettings())
    oracle("oracle-static", oracles.fixed_oracle, tasks=FAIR, settings=static.FixedSettings(), tuned_as=(FAIR, "fixed"))


def _register_estimators() -> None:
    capture = partial(_register, "estimator", Estimator, settings=EstimatorSettings(), suits=conditions.without_sic)
    capture(tasks=[task_id for task_id in RECEIVER_TASKS if task_id != SIC])
    capture(tasks=SIC, tuned_as=(MAIN_TASK, "estimator"))  # What SIC has under this name is for the next estimator.
    sic = partial(_register, "estimator", SicEstimator, settings=SicEstimatorSettings())
    sic(suits=conditions.sic_with_power, tuned_as=(SIC, "estimator"))
    two_rules = partial(_register, "two-rules", TwoRules, settings=TwoRulesSettings())
    two_rules(suits=conditions.one_probe_is_enough, tuned_as=(CHANNEL, "two-rules"))
    groups = partial(_register, "bayes-groups", GroupsFilter, settings=GroupsFilterSettings())
    groups(suits=conditions.has_unequal_snrs, tuned_as=(GROUPS, "bayes-groups"))
    counts = partial(_register, tasks=(MAIN_TASK, DRIFT, COUNTS), settings=CountsFilterSettings(), adapt=for_task)
    counts("bayes-counts", CountsFilter, suits=conditions.one_channel_with_counts)
    counts("bayes-counts", CountsFilter, suits=conditions.one_channel_with_power, featured=False)
    _for_queues("backlog", Backlog, tuned_as=(TRAFFIC, "backlog"))


def _register_simple_rules() -> None:
    minor = partial(_register, featured=False)
    minor("pseudo-bayesian", PseudoBayesian, settings=PseudoBayesianSettings())
    minor("pseudo-bayesian-published", Rivest, settings=RivestSettings())
    minor("hill-climber", HillClimber, settings=HillClimberSettings())
    _register("fixed", static.Fixed, kind="fixed", settings=static.FixedSettings())
    halving = static.BackoffSettings()
    minor("binary-backoff", static.binary_backoff, kind="fixed", settings=halving, suits=conditions.has_backoff)
    _register("random", static.Random, kind="fixed")
