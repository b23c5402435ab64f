"""Classical policies for aloha-env, and the evaluation, statistics, reports and figures around them."""

from aloha_baselines.families.nodes import register_node_baselines
from aloha_baselines.families.rach import register_rach_baselines
from aloha_baselines.families.receiver import register_receiver_baselines
from aloha_baselines.registry import baseline_names, make_baseline, register_baseline
from aloha_baselines.tuning import tune

__all__ = ["baseline_names", "make_baseline", "register_baseline", "tune"]

register_receiver_baselines()
register_node_baselines()
register_rach_baselines()
