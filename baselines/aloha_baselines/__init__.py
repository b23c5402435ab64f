"""Classical policies for aloha-env, and the evaluation, statistics, reports and figures around them."""

from aloha_baselines.catalogue import baseline_names, make_baseline

__all__ = ["baseline_names", "make_baseline"]
