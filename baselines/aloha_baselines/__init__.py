"""Classical policies for aloha-env, and the evaluation, statistics, reports and figures around them."""

from aloha_baselines.builtin import register_builtin_baselines
from aloha_baselines.registry import baseline_names, make_baseline, register_baseline
from aloha_baselines.tuning import tune

__all__ = ["baseline_names", "make_baseline", "register_baseline", "tune"]

register_builtin_baselines()
