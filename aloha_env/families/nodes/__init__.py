"""The tasks in which each node decides, in each slot, whether to send: Nodes, Churn, Noma and Coexist."""

from aloha_env.core.registry import register_task
from aloha_env.families.nodes.churn import ChurnTask
from aloha_env.families.nodes.coexist import CoexistTask
from aloha_env.families.nodes.fixed_set import NodeTask
from aloha_env.families.nodes.noma import NomaTask

NODE_TASK = "SlottedAlohaNodes-v0"
MOST_STARVED = 0.01


def register_node_tasks() -> None:
    # Without a limit on fairness, one node that keeps the channel would be a perfect policy. The index is a
    # mean, so a policy could still shut some nodes out, or all but one in a few episodes.
    register_task(NODE_TASK, NodeTask(), least_fairness=0.8, most_starved=MOST_STARVED)

    # The index alone would let a crowd keep a few newcomers out.
    crowds = [{"num_nodes": count} for count in (5, 16, 50)]
    register_task(
        "SlottedAlohaChurn-v0",
        ChurnTask(),
        least_fairness=0.8,
        longest_wait=100,
        most_starved=MOST_STARVED,
        grid=crowds,
    )

    # It has no grid: its score is packets a slot, so the worst cell would only name the weakest network.
    register_task("SlottedAlohaNoma-v0", NomaTask(), least_fairness=0.8, most_starved=MOST_STARVED)

    # It has no limits, since the best sum of successes may starve a node.
    mixes = (["tdma:10010"], ["aloha:0.4"] * 2, ["window:4"], ["backoff:2,2"], ["tdma:10000", "aloha:0.2"])
    register_task("SlottedAlohaCoexist-v0", CoexistTask(), grid=[{"legacy": mix} for mix in mixes])
