"""The command `optimum`, which prints what `aloha_env.best_setting` finds."""

import numpy as np

from aloha_agents.cli import networks
from aloha_agents.cli.flag_values import Given, pop_progress
from aloha_agents.cli.networks import listed
from aloha_baselines import storage
from aloha_baselines.aids import progress_bar
from aloha_baselines.reporting.results_table import align
from aloha_env import BestSetting, Network, best_setting
from aloha_env.recommendation import OFFERED_FLOOR
from aloha_env.theory import Ceiling

# A node with less than this part of an equal share is starved.
_STARVED = 0.1
_SHOWN_AT_EACH_END = 10
_UNITS = (
    "The threshold is a ratio of powers, not dB. q is the probability of sending in a slot.\n"
    "All nodes use the same setting. Several values of q are for the phases of backoff, in order."
)
_MANY_NODES = "the paper's approximation for many nodes, whose backoff phases are independent"


def optimum(options: Given) -> None:
    network, shape = networks.described_network(options), networks.described_shape(options)
    asked = {name: options[name] for name in ("fairness_floor", "search", "seed") if name in options}
    with progress_bar(pop_progress(options), "searching", " runs", delay=0.5) as bar:
        best = best_setting(network, shape, progress=bar.update, **asked)
    notes = _starved_notes(network, best, "fairness_floor" in options) + best.notes
    if options.get("json"):
        content = {"network": network, **vars(best), "achieved_sum_rate": best.sum_rate, "notes": notes}
        if network.equal_snrs:
            content["node_throughput"] = best.node_throughput.mean()
        if best.theorem_3_setting is not None:
            content["theorem_3_setting"] = vars(best.theorem_3_setting) | {"node_throughput": None}
        print(storage.to_ascii_json("optimum", content), end="")
        return
    print(f"{networks.title(network)}\n\nSet threshold = {best.threshold:.5g} and q = {listed(best.transmit_probs)}")
    print(f"({best.source})")
    rate = f"{best.sum_rate:.5g} bit/s/Hz ({best.method})"
    print(f"That gives a sum rate of {rate} and a long-run fairness of {best.fairness:.3f}.\n")
    print(_node_table(network, best.node_throughput), end="\n\n")
    if best.method == "search":
        print(_searched_table(best), *notes, "", _UNITS, sep="\n")
    else:
        table = _reference_table(best, options.get("fairness_floor", OFFERED_FLOOR))
        print(table, *notes, "", _UNITS, *_assumptions(network, best), sep="\n")


def _starved_notes(network: Network, best: BestSetting, has_floor: bool) -> list[str]:
    starved = np.count_nonzero(best.node_throughput < _STARVED * best.node_throughput.mean())
    if network.equal_snrs or not starved:
        return []
    advice = (
        "A higher --fairness-floor would give them more" if has_floor else "--fairness-floor trades rate for fairness"
    )
    return [f"{starved} node(s) are starved, with under {_STARVED:.0%} of an equal share. {advice}."]


def _node_table(network: Network, throughputs: np.ndarray) -> str:
    """What each node gets, given its packets a slot."""
    if network.equal_snrs:
        return f"Each node's throughput is {throughputs.mean():.5g} packets a slot."
    levels, shares = np.array(network.snr_db), throughputs / throughputs.sum()
    shown, footnote = np.arange(network.num_nodes), ""
    if network.num_nodes > 2 * _SHOWN_AT_EACH_END:
        ranked = np.argsort(-levels, kind="stable")
        shown = np.concatenate([ranked[:_SHOWN_AT_EACH_END], ranked[-_SHOWN_AT_EACH_END:]])
        footnote = "\n(the strongest and the weakest; --json has all)"
    lines = [
        [str(node + 1), f"{levels[node]:.4g}", f"{throughputs[node]:.3g}", f"{shares[node]:.2%}"] for node in shown
    ]
    return align([["node", "SNR (dB)", "throughput (packets/slot)", "share"], *lines]) + footnote


def _reference_table(best: BestSetting, floor: float) -> str:
    references = {
        "paper optimum": best.paper_optimum,
        "memoryless optimum": best.memoryless_optimum,
        "scheduled ceiling": best.scheduled_ceiling,
        f"best with fairness {floor:g}": best.fair_optimum,
    }
    lines = [["reference", "sum rate (bit/s/Hz)", "throughput (packets/slot)", "threshold", "who sends"]]
    for name, one in references.items():
        if one is not None:
            who = f"{one.senders} at a time" if isinstance(one, Ceiling) else f"q = {listed(one.transmit_probs)}"
            lines.append([name, *(f"{value:.5g}" for value in (one.sum_rate, one.throughput, one.threshold)), who])
    return align(lines)


def _assumptions(network: Network, best: BestSetting) -> list[str]:
    """What the figures rest on: all of them, and each line of the table."""
    lines = ["All figures assume Rayleigh fading that is new in each slot, and nodes that always have a packet."]
    if best.method == "predicted":
        lines.append(f"- predicted: {_MANY_NODES}")
    if best.paper_optimum is not None:
        lines.append(f"- paper optimum: {_MANY_NODES}")
    how = "estimated by sampling" if network.receiver == "sic" else "exact"
    lines.append(f"- memoryless optimum: {how} for this number of nodes, if they send with one q and never back off")
    if best.scheduled_ceiling is not None:
        lines.append("- scheduled ceiling: a bound, for a scheduler that picks the senders but cannot see their fading")
    if best.fair_optimum is not None:
        lines.append("- best with fairness: as the memoryless optimum, with a floor on Jain's index of the throughputs")
    return lines


def _searched_table(best: BestSetting) -> str:
    lines = [["setting", "sum rate (bit/s/Hz) [95%]", "long-run fairness", "fairness in 1,000 slots", "threshold", "q"]]
    for name, one in (("found", best), ("Theorem 3's", best.theorem_3_setting)):
        if one is not None and one.sum_rate_interval is not None:
            rate = "{:.5g} [{:.5g}, {:.5g}]".format(one.sum_rate, *one.sum_rate_interval)
            fairness = ["-" if index is None else f"{index:.3f}" for index in (one.fairness, one.window_fairness)]
            lines.append([name, rate, *fairness, f"{one.threshold:.5g}", listed(one.transmit_probs)])
    return align(lines)
