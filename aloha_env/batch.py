"""Kernel state for a batch of networks: allocating it, and loading a `Network` into one of its rows."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.kernel import state
from aloha_env.kernel.draws import seed_stream
from aloha_env.kernel.jit import bound_to_types
from aloha_env.kernel.receivers import RECEIVERS
from aloha_env.kernel.run import restart
from aloha_env.network import Burst, Network

Arrays = TypeVar("Arrays", state.NetworkState, state.Queues, state.Links)


class Batch:
    """`count` networks in mid-run. Its arrays grow to fit the largest network that was loaded."""

    def __init__(self, count: int, phases: int, fairness_window: int, delay_bins: int = 0) -> None:
        self._count, self._phases = count, phases
        self._delay_bins = delay_bins
        self._sizes = state.Sizes()
        self.check_size(self._sizes)
        self.networks = state.allocate_networks(count, 0, phases)
        self.networks.header["window"] = fairness_window
        self.networks.header["success_credit"] = 1
        # Each is made for the first network that needs it, so that no other pays for compiling its path.
        self.queues: state.Queues | None = None
        self.links: state.Links | None = None
        self._restart: Callable[..., None] | None = None
        # For each network with bursts: the slot in which each node gets its packet of each burst, as [burst, node].
        self._burst_slots: dict[int, np.ndarray] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_restart": None}

    def count_bits(self) -> None:
        """From now on, let fairness windows count delivered bits. Steps of the receiver's tasks support this."""
        self.networks.header["counts_bits"] = True
        self.networks.header["success_credit"] = 0

    def trace_slots(self, slots: int, nodes: int) -> None:
        """From now on, mark who sent and who was decoded in the first `slots` slots of each call."""
        if self.networks.trace.shape[1:] != (slots, nodes):
            self.networks = self.networks._replace(trace=np.zeros((self._count, slots, nodes), np.uint8))

    @property
    def capacity(self) -> int:
        return self._sizes.nodes

    @property
    def has_several_channels(self) -> bool:
        return self._sizes.channels > 1

    def check_size(self, sizes: state.Sizes, threads: int = 1) -> None:
        """Refuse, before allocating, what would not fit in memory."""
        what = f"{self._count:,} network(s) of {sizes.nodes:,} nodes and {self._phases} phase(s)"
        histograms = 0
        if sizes.buffer_size:
            what += f" with buffer_size={sizes.buffer_size:,}"
            histograms = self._count * 8 * self._delay_bins
        if sizes.channels > 1:
            what += f" on {sizes.channels:,} channels"
        checks.fits_in_memory(state.bytes_needed(self._count, self._phases, sizes, threads) + histograms, what)

    def load(self, index: int, network: Network, rng: np.random.Generator, most_nodes: int = 0) -> None:
        """Start `network` in row `index`, with room for `most_nodes`, and with randomness from `rng`."""
        self.reserve(sizes_for(network, most_nodes))
        self.networks.header["num_channels"][index] = network.num_channels
        if self.links is not None:
            self.links.medium[index] = _medium(network)
            self.links.decays[index] = 0
            for part in (self.links.nodes, self.links.fades):
                part[index, : network.num_nodes].view(np.uint8)[...] = 0  # Far quicker than field by field.
        seed_stream(self.networks.stream[index], rng)
        if self.queues is not None:
            header = self.networks.header[index]
            header["arrival_rate"] = network.arrival_rate
            header["poisson"] = network.arrivals == "poisson"
            header["packet_bits"] = network.packet_bits or 0.0
            header["activations"] = network.num_nodes * len(network.bursts)
            if network.bursts:
                self._burst_slots[index] = np.array(
                    [_draw_slots(one, network.num_nodes, rng) for one in network.bursts]
                )
                self._list_activations(index)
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

    def reseed(self, index: int, network: Network, rng: np.random.Generator) -> None:
        """Give the running `network` in row `index` new randomness, also for the packets that its bursts still hold."""
        seed_stream(self.networks.stream[index], rng)
        if not network.bursts:
            return
        now = int(self.networks.header["slot"][index])
        for burst, slots in zip(network.bursts, self._burst_slots[index], strict=True):
            to_come = slots >= now
            slots[to_come] = _draw_slots_from(now, burst, int(to_come.sum()), rng)
        self._list_activations(index)

    def _list_activations(self, index: int) -> None:
        """Give the kernel a row of (slot, node) for each packet of a network's bursts, in order of time."""
        assert self.queues is not None
        nodes, slots = self._burst_slots[index].shape[1], self._burst_slots[index].ravel()
        short = slots.astype(np.min_scalar_type(slots.max()))  # Short integers sort by radix.
        order = np.argsort(short, kind="stable")
        self.queues.activations[index, : len(slots)] = np.column_stack([slots[order], order % nodes])

    @property
    def kernel_name(self) -> str:
        """For a message: queues and other channels have compiled code of their own."""
        if self.links is None:
            return "the simulator" if self.queues is None else "the simulator for queues"
        if self.queues is None:
            return "the simulator for real or several channels"
        return "the simulator for queues on real or several channels"

    def contenders(self) -> np.ndarray:
        return self.networks.header["num_nodes" if self.queues is None else "backlogged"].copy()

    def forget_history(self) -> None:
        """Drop what was measured so far and open a new fairness window. Phases and queues stay."""
        self.networks.nodes[["successes", "window_credit"]] = 0
        self.networks.header[["window_slots", "window_nodes", "window_winners", "window_sum", "window_squares"]] = 0
        if self.queues is not None:
            self.queues.delays[:] = 0

    def reserve(self, needed: state.Sizes) -> None:
        """Grow the arrays, if they are smaller. Running networks go on as they were."""
        if self.capacity and needed.buffer_size != self._sizes.buffer_size:
            raise InputError(
                "the networks of one environment must all be saturated or all have one buffer_size, got "
                f"{self._sizes.buffer_size or 'saturated'} and then {needed.buffer_size or 'saturated'}"
            )
        sizes, count = state.Sizes(*map(max, self._sizes, needed)), self._count
        if sizes == self._sizes:
            return
        self.check_size(sizes)
        larger = state.allocate_networks(count, sizes.nodes, self._phases, self.networks.trace.shape[1:])
        self.networks, self._sizes = _carry_over(self.networks, larger), sizes
        if sizes.buffer_size:
            queues = state.allocate_queues(count, sizes.nodes, sizes.buffer_size, sizes.activations, self._delay_bins)
            self.queues = _carry_over(self.queues, queues)
        if sizes.channels:
            self.links = _carry_over(self.links, state.allocate_links(count, sizes.nodes, sizes.channels, sizes.fades))


def needs_general_path(network: Network) -> bool:
    return network.num_channels > 1 or not network.paper_channel


def sizes_for(network: Network, most_nodes: int = 0) -> state.Sizes:
    """Room for networks like this one, with up to `most_nodes` if that is more."""
    nodes = max(network.num_nodes, most_nodes)
    buffer_size = 0 if network.saturated else network.buffer_size
    channels = network.num_channels if needs_general_path(network) else 0
    # Only a fade that lasts must be remembered for each channel.
    fades = channels if network.fading_correlation else min(channels, 1)
    return state.Sizes(nodes, buffer_size, nodes * len(network.bursts), channels, fades)


def _medium(network: Network) -> np.ndarray:
    """The kernel's record of a network's channel."""
    medium = np.zeros(1, state.MEDIUM)
    medium["general"] = needs_general_path(network)
    medium["max_attempts"] = network.max_attempts or 0
    medium["sight"] = math.sqrt(network.rician_k / (network.rician_k + 1))
    medium["scatter"] = math.sqrt(1 / (network.rician_k + 1))
    medium["correlation"] = network.fading_correlation
    medium["decay"] = _minus_log(abs(network.fading_correlation))
    medium["ack_cut"] = _minus_log(network.ack_loss)
    return medium


def _minus_log(value: float) -> float:
    return -math.log(value) if value else math.inf


def _carry_over(old: Arrays | None, larger: Arrays) -> Arrays:
    for source, target in zip(old or (), larger, strict=False):
        target[tuple(map(slice, source.shape))] = source
    return larger


def _draw_slots(burst: Burst, count: int, rng: np.random.Generator) -> np.ndarray:
    shares = rng.random(count) if burst.traffic_model == 1 else rng.beta(3, 4, count)
    return burst.start_slot + (burst.duration_slots * shares).astype(np.int64)


def _draw_slots_from(first: int, burst: Burst, count: int, rng: np.random.Generator) -> np.ndarray:
    """Like `_draw_slots`, given that none is before the slot `first`."""
    from scipy.special import betainc, betaincinv  # SciPy is slow to import.

    remaining = np.clip(1 - (first - burst.start_slot) / burst.duration_slots, 0, 1)
    quantiles = 1 - rng.random(count)
    if burst.traffic_model == 1:
        from_end = remaining * quantiles
    else:  # Counted back from the burst's end, a packet's place follows Beta(4, 3).
        from_end = betaincinv(4, 3, betainc(4, 3, remaining) * quantiles)
    return np.maximum(burst.start_slot + (burst.duration_slots * (1 - from_end)).astype(np.int64), first)
