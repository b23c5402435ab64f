"""Kernel state for a batch of networks: allocating it, and loading a `Network` into one of its rows."""

import math
from typing import Any, TypeVar

import numpy as np

from aloha_env import checks
from aloha_env.kernel import state
from aloha_env.kernel.draws import seed_stream
from aloha_env.kernel.jit import bound_to_types
from aloha_env.kernel.receivers import RECEIVERS
from aloha_env.kernel.run import restart
from aloha_env.network import Network

Arrays = TypeVar("Arrays", state.NetworkState, state.Queues, state.Links)


class Batch:
    """`count` networks in mid-run. Its arrays grow to fit the largest network that was loaded."""

    def __init__(self, count: int, phases: int, fairness_window: int, delay_bins: int = 0) -> None:
        self._count, self._phases = count, phases
        self._delay_bins = delay_bins
        self._activations = 0
        self._buffer_size: int | None = None
        self.capacity = 0
        # Made for the first network beyond the paper's channel, so that no other pays for compiling its path.
        self.links: state.Links | None = None
        self.check_size(0, 0, 0)
        self.networks = state.allocate_networks(count, 0, phases)
        self.networks.header["window"] = fairness_window
        self.queues: state.Queues | None = None
        self._restart: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_restart": None}

    def trace_slots(self, slots: int, nodes: int) -> None:
        """From now on, mark who sent and who was decoded in the first `slots` slots of each call."""
        self.networks = self.networks._replace(trace=np.zeros((self._count, slots, nodes), np.uint8))

    def check_size(self, nodes: int, buffer_size: int, activations: int, threads: int = 1) -> None:
        """Refuse, before allocating, what would not fit in memory. A buffer_size of 0 means saturated."""
        what = f"{self._count:,} network(s) of {nodes:,} nodes and {self._phases} phase(s)"
        checks.fits_in_memory(
            state.bytes_needed(
                self._count, nodes, self._phases, buffer_size, activations, threads, self.links is not None
            ),
            what + (f" with buffer_size={buffer_size:,}" if buffer_size else ""),
        )

    def check_network(self, network: Network) -> None:
        self.check_size(network.num_nodes, *_queue_sizes(network))

    def load(self, index: int, network: Network, rng: np.random.Generator, most_nodes: int = 0) -> None:
        """Start `network` in row `index`, with room for `most_nodes`, and with randomness from `rng`."""
        buffer_size, activations = _queue_sizes(network)
        self._reserve(max(network.num_nodes, most_nodes), buffer_size, activations)
        if self.links is None and not network.paper_channel:
            self.links = state.allocate_links(self._count, self.capacity)
            self.check_size(self.capacity, buffer_size, activations)
        if self.links is not None:
            self.links.channel[index], self.links.nodes[index, : network.num_nodes] = _channel(network), 0
        seed_stream(self.networks.stream[index], rng)
        if self.queues is not None:
            header = self.networks.header[index]
            header["arrival_rate"] = network.arrival_rate
            header["poisson"] = network.arrivals == "poisson"
            header["packet_bits"] = network.packet_bits or 0.0
            header["activations"] = activations
            if activations:
                self.queues.activations[index, :activations] = _draw_activations(network, rng)
        arguments = (
            self.networks,
            self.queues,
            index,
            network.num_nodes,
            RECEIVERS.index(network.receiver),
            network.snr,
        )
        if self._restart is None:
            self._restart = bound_to_types(restart, *arguments)
        self._restart(*arguments)

    @property
    def kernel_name(self) -> str:
        """For a message: queues and other channels have compiled code of their own."""
        extras = ["queues"] * (self.queues is not None) + ["real channels"] * (self.links is not None)
        return "the simulator" + f" for {' on '.join(extras)}" * bool(extras)

    def contenders(self) -> np.ndarray:
        return self.networks.header["num_nodes" if self.queues is None else "backlogged"].copy()

    def forget_history(self) -> None:
        """Drop what was measured so far and open a new fairness window. Phases and queues stay."""
        self.networks.nodes[["successes", "window_successes"]] = 0
        self.networks.header[["window_slots", "window_nodes", "window_winners", "window_sum", "window_squares"]] = 0
        if self.queues is not None:
            self.queues.delays[:] = 0

    def _reserve(self, nodes: int, buffer_size: int, activations: int) -> None:
        if self._buffer_size not in (None, buffer_size):
            raise ValueError(
                "the networks of one environment must all be saturated or all have one buffer_size, got "
                f"{self._buffer_size or 'saturated'} and then {buffer_size or 'saturated'}"
            )
        if nodes <= self.capacity and activations <= self._activations:
            return
        nodes, activations = max(nodes, self.capacity), max(activations, self._activations)
        self.check_size(nodes, buffer_size, activations)
        larger = state.allocate_networks(self._count, nodes, self._phases, self.networks.trace.shape[1:])
        self.networks = _carry_over(self.networks, larger)
        if buffer_size:
            queues = state.allocate_queues(self._count, nodes, buffer_size, activations, self._delay_bins)
            self.queues = queues if self.queues is None else _carry_over(self.queues, queues)
        if self.links is not None:
            self.links = _carry_over(self.links, state.allocate_links(self._count, nodes))
        self.capacity, self._activations, self._buffer_size = nodes, activations, buffer_size


def _channel(network: Network) -> tuple[Any, ...]:
    """The fields of `state.CHANNEL`."""
    k, a, loss = network.rician_k, network.fading_correlation, network.ack_loss
    decay, ack_cut = (-math.log(abs(value)) if value else math.inf for value in (a, loss))
    return (
        not network.paper_channel,
        math.sqrt(k / (k + 1)),
        math.sqrt(1 / (k + 1)),
        a,
        decay,
        math.sqrt(1 - a * a),
        ack_cut,
    )


def _queue_sizes(network: Network) -> tuple[int, int]:
    return 0 if network.saturated else network.buffer_size, network.num_nodes * len(network.bursts)


def _carry_over(old: Arrays, larger: Arrays) -> Arrays:
    for source, target in zip(old, larger, strict=True):
        target[tuple(map(slice, source.shape))] = source
    return larger


def _draw_activations(network: Network, rng: np.random.Generator) -> np.ndarray:
    count = network.num_nodes
    slots = np.concatenate(
        [burst.start_slot + (burst.duration_slots * rng.beta(3, 4, count)).astype(np.int64) for burst in network.bursts]
    )
    order = np.argsort(slots, kind="stable")
    return np.column_stack([slots[order], order % count])
