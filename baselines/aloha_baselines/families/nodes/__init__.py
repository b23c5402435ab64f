"""The baselines of the tasks in which nodes decide. Tables list them in this order."""

from functools import partial

from aloha_baselines.families.nodes import (
    coexistence,
    counting_ring,
    crowds,
    holding,
    layers,
    per_node,
    planning,
    policy_tree,
)
from aloha_baselines.registry import register_built_in, register_shipped_settings
from aloha_baselines.settings import for_task
from aloha_env.families.nodes.coexist import CoexistTask
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.tasks import NODE_TASK

# The time to plan an episode grows with the cube of the number of nodes.
_MOST_PLANNED_NODES = 30


def register_node_baselines() -> None:
    register_shipped_settings("aloha_baselines.families.nodes")
    _register_for_nodes()
    _register_for_churn()
    _register_for_noma()
    _register_for_coexist()


def _without_legacy(task: DecisionTask) -> bool:
    return not task.mix


def _has_one_channel(task: DecisionTask) -> bool:
    return task.num_channels == 1


def _hears_one_channel(task: DecisionTask) -> bool:
    return task.broadcast and task.num_channels == 1


def _hears_and_wants_the_sum(task: CoexistTask) -> bool:
    return _hears_one_channel(task) and task.objective == "sum"


def _sees_one_channel(task: DecisionTask) -> bool:
    return task.sees_fading and task.num_channels == 1


def _can_be_planned(task: DecisionTask) -> bool:
    return _sees_one_channel(task) and _without_legacy(task) and task.agents_at_once <= _MOST_PLANNED_NODES


def _register_for_nodes() -> None:
    node = partial(register_built_in, tasks=NODE_TASK)
    node("oracle-persistent", per_node.optimal_persistent, kind="oracle", suits=_without_legacy)
    node("oracle-round-robin", per_node.RoundRobin, kind="oracle", suits=_without_legacy)
    # These read the number of nodes from the task, so they are told what an agent is not.
    told_n = partial(node, kind="told n", adapt=for_task)
    fading = partial(told_n, kind="sees fading, told n", env_options={"see_fading": True})
    fading("fading-threshold", per_node.FadingThreshold, settings=per_node.FadingSettings(), featured=False)
    told_n("aloha-q", per_node.AlohaQ, settings=per_node.AlohaQSettings())
    told_n("aloha-q-published", per_node.AlohaQ, adapt=per_node.published_aloha_q, featured=False)
    node("aloha-q-probing", holding.ProbingAlohaQ, settings=holding.ProbingAlohaQSettings(), suits=_has_one_channel)
    told_n("binary-backoff", per_node.NodeBackoff, settings=per_node.NodeBackoffSettings(), featured=False)
    node("binary-backoff-published", per_node.WindowBackoff, featured=False)
    node("fixed", per_node.Persistent, kind="fixed", settings=per_node.PersistentSettings(0.1))
    node("random", per_node.Persistent, kind="fixed")


def _register_for_churn() -> None:
    node = partial(register_built_in, tasks="SlottedAlohaChurn-v0")
    node("oracle-schedule", crowds.OldestFirst, kind="oracle", suits=_without_legacy)
    node("oracle-persistent", crowds.KnownCrowd, kind="oracle", suits=_without_legacy)
    hearing = partial(node, suits=_hears_one_channel)
    hearing("counting-ring", counting_ring.CountingRing, settings=counting_ring.CountingRingSettings())
    node("barge-in", holding.BargeIn, settings=holding.BargeInSettings(), suits=_has_one_channel)
    hearing("aloha-qt", policy_tree.PolicyTree, settings=policy_tree.PolicyTreeSettings(), featured=False)
    with_names = partial(hearing, kind="hears names", env_options={"hear_winner": True}, featured=False)
    with_names("aloha-qtf", partial(policy_tree.PolicyTree, fair=True), settings=policy_tree.QTF_SETTINGS)
    with_names("aloha-qtf-published", partial(policy_tree.PolicyTree, settings=policy_tree.QTF_SETTINGS, fair=True))
    hearing("pseudo-bayesian", crowds.NodeRivest, settings=crowds.NodeRivestSettings(), featured=False)
    hearing("pseudo-bayesian-published", crowds.NodeRivest, featured=False)
    node("aloha-q", per_node.AlohaQ, settings=per_node.AlohaQSettings(frame_slots=50.0), featured=False)
    node("binary-backoff", per_node.NodeBackoff, settings=per_node.NodeBackoffSettings(0.1), featured=False)
    node("binary-backoff-published", per_node.WindowBackoff, featured=False)
    node("fixed", per_node.Persistent, kind="fixed", settings=per_node.PersistentSettings(0.05))


def _register_for_noma() -> None:
    node = partial(register_built_in, tasks="SlottedAlohaNoma-v0")
    node("oracle-planned", planning.PlannedBands, kind="oracle", suits=_can_be_planned)
    node("layered-frame", layers.LayeredFrame, settings=layers.LayeredFrameSettings(), suits=_sees_one_channel)
    node("aloha-q", per_node.AlohaQ, settings=per_node.AlohaQSettings(frame_slots=3.0, failure_penalty=2.0))
    node("fixed", per_node.Persistent, kind="fixed", settings=per_node.PersistentSettings(0.3))


def _register_for_coexist() -> None:
    node = partial(register_built_in, tasks="SlottedAlohaCoexist-v0")
    node("oracle-model-aware", coexistence.ModelAware, kind="oracle")
    node("bayes-mix", coexistence.MixFilter, settings=coexistence.MixFilterSettings(), suits=_hears_and_wants_the_sum)
    node("fixed", per_node.Persistent, kind="fixed", settings=per_node.PersistentSettings(0.5))
    node("random", per_node.Persistent, kind="fixed")
