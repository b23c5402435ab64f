"""The command `optimum`: the best setting that we know for a network, and what it gives each node."""

from typing import NamedTuple

import numpy as np

from aloha_agents.cli import networks
from aloha_agents.cli.flag_values import Given
from aloha_agents.cli.networks import NOTABLE_GAP, listed
from aloha_agents.cli.searched_optimum import searched_optimum
from aloha_baselines import storage
from aloha_baselines.reporting.console import align
from aloha_env import Network, simulate, theory
from aloha_env.theory import Ceiling, Optimum
from aloha_env.theory.fairness import jain_index, memoryless_node_throughput
from aloha_env.units import bits_per_packet

_OFFERED_FLOOR = 0.9
# With backoff, the paper's formula is good for more nodes than this, if none is likelier to send than this.
_MOST_SIMULATED_NODES, _RARELY = 200, 0.02
_SIMULATED_TRANSMISSIONS = 2 * 10**6
# A setting this close to the best one is the same advice.
_NEGLIGIBLE = 0.002
_MANY_NODES = "the paper's approximation for many nodes, whose backoff phases are independent"


class _Outcome(NamedTuple):
    """What a setting really gives, and how that was found. A formula for many nodes may promise otherwise."""

    setting: Optimum
    node_throughput: np.ndarray
    sum_rate: float
    fairness: float
    method: str


def optimum(options: Given) -> None:
    network = networks.described_network(options)
    shape = networks.described_shape(options)
    has_formulas = network.paper_channel and network.saturated and network.receiver != "collision"
    if options.get("search") or not has_formulas or (network.receiver == "sic" and "fairness_floor" in options):
        return searched_optimum(network, shape, options)
    memoryless = theory.memoryless_optimum(network)
    best = _outcome(network, memoryless)
    floor = options.get("fairness_floor", _OFFERED_FLOOR)
    paper = ceiling = fair = maximum = None
    if network.receiver == "sic":
        notes = ["Theorems 2-3 and the ceiling do not hold for SIC. This setting has no backoff."]
    else:
        paper, maximum = theory.optimum(network, shape), theory.optimum(network).sum_rate
        by_paper = _outcome(network, paper)
        notes = _notes_on_the_theorems(paper, shape, maximum) + _notes_on_accuracy(by_paper, memoryless)
        try:
            ceiling = theory.scheduled_ceiling(network)
        except ValueError as reason:
            notes.append(f"No ceiling: {reason}.")
        # Where they tie, the paper's has the shape that was asked for, or the familiar numbers.
        allowance = _NEGLIGIBLE if network.equal_snrs or len(shape) > 1 else 0
        if by_paper.sum_rate > best.sum_rate * (1 - allowance) + 1e-9:
            best = by_paper
        elif len(shape) > 1:
            rate = f"{by_paper.sum_rate:.5g} bit/s/Hz ({by_paper.method})"
            notes.append(f"The paper's setting for this backoff shape gives only {rate}.")
        if "fairness_floor" in options or best.fairness < floor:
            fair = theory.fair_optimum(network, floor)
            if "fairness_floor" in options and best.fairness < floor:
                best = _outcome(network, fair)
        if len(shape) > 1 and network.num_nodes <= _MOST_SIMULATED_NODES:
            notes.append(
                "With backoff, no formula gives the best setting for so few nodes. --search may find a better one."
            )
    notes = networks.starved_notes(network, best.node_throughput, options) + notes
    probs = np.broadcast_to(best.setting.transmit_probs, len(shape))
    references = {"paper_optimum": paper, "memoryless_optimum": memoryless, "scheduled_ceiling": ceiling}
    if options.get("json"):
        content = {
            "network": network,
            "threshold": best.setting.threshold,
            "transmit_probs": probs,
            "throughput": best.node_throughput.sum(),
            "sum_rate": best.sum_rate,
            "node_throughput": best.node_throughput.mean() if network.equal_snrs else best.node_throughput,
            "fairness": best.fairness,
            "achieved_sum_rate": best.sum_rate,
            "max_sum_rate": maximum,
        }
        print(storage.to_ascii_json("optimum", {**content, **references, "fair_optimum": fair, "notes": notes}), end="")
        return
    print(f"{networks.title(network)}\n\nSet threshold = {best.setting.threshold:.5g} and q = {listed(probs)}")
    print(f"({best.setting.method})")
    rate = f"{best.sum_rate:.5g} bit/s/Hz ({best.method})"
    print(f"That gives a sum rate of {rate} and a long-run fairness of {best.fairness:.3f}.\n")
    table = _reference_table(references | {f"best with fairness {floor:g}": fair})
    print(networks.node_table(network, best.node_throughput), "", table, *notes, sep="\n")
    print("", networks.SETTING_UNITS, *_assumptions(network, best, references, fair is not None), sep="\n")


def _assumptions(
    network: Network, best: _Outcome, references: dict[str, Optimum | Ceiling | None], has_fair: bool
) -> list[str]:
    """What the figures rest on: all of them, and each line of the table."""
    lines = ["All figures assume Rayleigh fading that is new in each slot, and nodes that always have a packet."]
    if best.method == "predicted":
        lines.append(f"- predicted: {_MANY_NODES}")
    if references["paper_optimum"] is not None:
        lines.append(f"- paper optimum: {_MANY_NODES}")
    how = "estimated by sampling" if network.receiver == "sic" else "exact"
    lines.append(f"- memoryless optimum: {how} for this number of nodes, if they send with one q and never back off")
    if references["scheduled_ceiling"] is not None:
        lines.append("- scheduled ceiling: a bound, for a scheduler that picks the senders but cannot see their fading")
    if has_fair:
        lines.append("- best with fairness: as the memoryless optimum, with a floor on Jain's index of the throughputs")
    return lines


def _outcome(network: Network, setting: Optimum) -> _Outcome:
    threshold, probs = setting.threshold, setting.transmit_probs
    if network.receiver == "capture" and probs[0] == probs[-1]:
        method, throughputs = "exact", memoryless_node_throughput(network, threshold, probs[0])
    elif network.receiver == "capture" and network.num_nodes > _MOST_SIMULATED_NODES and probs[0] < _RARELY:
        method, throughputs = "predicted", theory.steady_state(network, threshold, probs).node_throughput
    else:
        slots = int(_SIMULATED_TRANSMISSIONS / max(network.num_nodes * probs[-1], 1))
        run = simulate(network, threshold, probs, slots, seed=0)
        method, throughputs = "simulated", run.node_throughput
    sum_rate = float(throughputs.sum() * bits_per_packet(threshold)) / network.num_channels
    return _Outcome(setting, throughputs, sum_rate, float(jain_index(throughputs)), method)


def _notes_on_the_theorems(paper: Optimum, shape: np.ndarray, maximum: float) -> list[str]:
    """Where the paper's answer for this shape of backoff needs a word. `maximum` is its C."""
    notes = []
    if not paper.attains_maximum:
        notes.append(
            f"Theorem 2 asks for q_0 > 1, so its maximum is out of reach with this shape. "
            f"A milder backoff reaches C = {maximum:.5g} bit/s/Hz."
        )
    if paper.transmit_probs[-1] == 1 and shape[-1] < 1:
        notes.append("At this SNR the optimum is to send in every slot, so the backoff shape is not used.")
    return notes


def _notes_on_accuracy(by_paper: _Outcome, memoryless: Optimum) -> list[str]:
    """How far the paper's sum rate is off: from the exact optimum, or with backoff from what its setting gives."""
    probs = by_paper.setting.transmit_probs
    truth = memoryless.sum_rate if probs[0] == probs[-1] else by_paper.sum_rate
    error = by_paper.setting.sum_rate / truth - 1
    if abs(error) <= NOTABLE_GAP:
        return []
    direction = "low" if error < 0 else "high"
    return [f"The paper's formula assumes many nodes, and is {abs(error):.0%} {direction} here."]


def _reference_table(references: dict[str, Optimum | Ceiling | None]) -> str:
    lines = [["reference", "sum rate (bit/s/Hz)", "throughput (packets/slot)", "threshold", "who sends"]]
    for name, one in references.items():
        if one is not None:
            who = f"{one.senders} at a time" if isinstance(one, Ceiling) else f"q = {listed(one.transmit_probs)}"
            numbers = [f"{value:.5g}" for value in (one.sum_rate, one.throughput, one.threshold)]
            lines.append([name.replace("_", " "), *numbers, who])
    return align(lines)
