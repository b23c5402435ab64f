"""From a command's options to a network and a backoff shape, and back to words."""

from collections.abc import Iterable

import numpy as np

from aloha_agents.cli.flag_values import Given
from aloha_agents.cli.options import NETWORK_OPTIONS
from aloha_baselines.reporting.console import align
from aloha_env import Burst, Network, checks, simulate
from aloha_env.batch import needs_general_path
from aloha_env.network import channel_of
from aloha_env.theory.arguments import backoff_shape

# The share by which a formula must be off to get a note.
NOTABLE_GAP = 0.02
# A node with less than this part of an equal share is starved.
_STARVED = 0.1
_SHOWN_AT_EACH_END = 10
SETTING_UNITS = (
    "The threshold is a ratio of powers, not dB. q is the probability of sending in a slot.\n"
    "All nodes use the same setting. Several values of q are for the phases of backoff, in order."
)


def described_network(options: Given) -> Network:
    given = {name: options[name] for name in NETWORK_OPTIONS if options.get(name) is not None}
    if "snr_db" not in given or ("num_nodes" not in given and not isinstance(given["snr_db"], list)):
        raise ValueError("describe the network with --num-nodes and --snr-db, or with --nodes FILE")
    if numbers := options.get("burst"):
        if len(numbers) % 2:
            raise ValueError(f"burst takes pairs of a start and a duration, got {checks.show(numbers)}")
        given["bursts"] = [Burst(*numbers[first : first + 2]) for first in range(0, len(numbers), 2)]
        given.setdefault("arrival_rate", 0.0)
    return Network(**given)


def described_shape(options: Given) -> np.ndarray:
    """The backoff's q_i / q_0, of shape [K + 1]."""
    if "backoff" in options:
        return backoff_shape(options["backoff"])
    if "backoff_ratio" in options and "cutoff_phase" not in options:
        raise ValueError("backoff_ratio needs a cutoff_phase")
    cutoff = checks.whole_number("cutoff_phase", options.get("cutoff_phase", 0), 0, checks.MAX_CUTOFF_PHASE)
    ratio = checks.number("backoff_ratio", options.get("backoff_ratio", 0.5), 1e-15, 1)
    return backoff_shape(ratio ** np.arange(cutoff + 1))


def compile_simulator(network: Network) -> None:
    """Compile what this kind of network needs, so that no progress bar counts the wait."""
    arrival_rate = None if network.saturated else 0
    ack_loss = 0.5 if needs_general_path(network) else 0
    simulate(
        Network(1, 0, arrival_rate=arrival_rate, ack_loss=ack_loss),
        threshold=1,
        transmit_probs=1,
        slots=1,
        warmup_slots=0,
    )


def title(network: Network) -> str:
    """The network in words."""
    levels = network.snr_db
    snr = f"{levels:g} dB" if isinstance(levels, float) else f"{min(levels):g} to {max(levels):g} dB"
    nodes = "1 node" if network.num_nodes == 1 else f"{network.num_nodes:,} nodes"
    load = "saturated" if network.saturated else f"{network.arrival_rate:g} packets per slot per node"
    if network.bursts:
        load += f" and {len(network.bursts)} burst(s)"
    parts = [f"{nodes} at {snr}", f"{network.receiver} receiver", load]
    parts += [f"{name} = {value:.10g}" for name, value in channel_of(network).items() if value]
    if network.max_attempts:
        parts.append(f"at most {network.max_attempts} attempt(s)")
    if network.num_channels > 1:
        parts.append(f"{network.num_channels} channels\nSum rates are for one channel, and throughputs for all.")
    return ", ".join(parts)


def listed(values: Iterable[float]) -> str:
    return " ".join(f"{value:.5g}" for value in values)


def node_table(network: Network, throughputs: np.ndarray) -> str:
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


def starved_notes(network: Network, throughputs: np.ndarray, options: Given) -> list[str]:
    """A note on the nodes that get next to nothing, if there are any."""
    starved = np.count_nonzero(throughputs < _STARVED * throughputs.mean())
    if network.equal_snrs or not starved:
        return []
    advice = "--fairness-floor trades rate for fairness."
    if "fairness_floor" in options:
        advice = "A higher --fairness-floor would give them more."
    return [f"{starved} node(s) are starved, with under {_STARVED:.0%} of an equal share. {advice}"]
