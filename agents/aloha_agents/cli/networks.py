"""From a command's options to a network and a backoff shape, and back to words."""

from collections.abc import Iterable

import numpy as np

from aloha_agents.cli.flag_values import Given
from aloha_agents.cli.options import NETWORK_OPTIONS
from aloha_env import Burst, Network, checks, simulate
from aloha_env.batch import needs_general_path
from aloha_env.checks import InputError
from aloha_env.network import channel_of
from aloha_env.theory.arguments import backoff_shape


def described_network(options: Given) -> Network:
    given = {name: options[name] for name in NETWORK_OPTIONS if options.get(name) is not None}
    if "snr_db" not in given or ("num_nodes" not in given and not isinstance(given["snr_db"], list)):
        raise InputError("describe the network with --num-nodes and --snr-db, or with --nodes FILE")
    if numbers := options.get("burst"):
        if len(numbers) % 2:
            raise InputError(f"burst takes pairs of a start and a duration, got {checks.show(numbers)}")
        given["bursts"] = [Burst(*numbers[first : first + 2]) for first in range(0, len(numbers), 2)]
        given.setdefault("arrival_rate", 0.0)
    return Network(**given)


def described_shape(options: Given) -> np.ndarray:
    """The backoff's q_i / q_0, of shape [K + 1]."""
    if "backoff" in options:
        return backoff_shape(options["backoff"])
    if "backoff_ratio" in options and "cutoff_phase" not in options:
        raise InputError("backoff_ratio needs a cutoff_phase")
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
