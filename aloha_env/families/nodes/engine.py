"""Reset and step for the tasks in which nodes decide whether to send."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.batch import Batch, sizes_for
from aloha_env.checks import InputError
from aloha_env.core.engine import Generators, Info, Report
from aloha_env.families.common.slot_engine import SlotEngine
from aloha_env.families.nodes.lineup import Lineup, Neighbours
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.kernel import state
from aloha_env.kernel.crowd import CENSUS, FOREVER, LEGACY, PLACE, STAY, Crowds, judge_open_windows
from aloha_env.kernel.decisions import NODE_INFO_KEYS, OPEN, PLAY, REFERENCE, RULES, WAIT, Slot, decide_batch
from aloha_env.kernel.jit import bound_to_types
from aloha_env.network import Network

# Names are multiples of 1 / _NAMES in (0, 1], which a float32 holds exactly.
_NAMES = 2**24


class NodeEngine(SlotEngine[DecisionTask]):
    """The kernel has a record, its "place", for each agent index and then for each legacy node."""

    def __init__(self, task: DecisionTask, count: int) -> None:
        super().__init__(task, count)
        self.batch = Batch(self.count, 1, task.fairness_window)
        agents, channels = task.agents_at_once, task.num_channels
        self._nodes = agents + task.most_legacy_nodes
        self._check_size()
        self._scratch = state.allocate_scratch(self._nodes)
        self._lineups: dict[int, Lineup] = {}
        self._kernel: Callable[..., None] | None = None
        self._info_keys = task.info_keys
        self._info_rows = np.array([NODE_INFO_KEYS.index(key) for key in self._info_keys])
        self._action_names = task.view.action_names
        self._crowds = Crowds(
            census=np.zeros(self.count, CENSUS),
            places=np.zeros((self.count, self._nodes), PLACE),
            stays=np.zeros((self.count, task.agents_per_episode + 1), STAY),
            legacy=np.zeros((self.count, task.most_legacy_nodes), LEGACY),
            gains=np.zeros((self.count, self._nodes, channels)),
            outcomes=np.zeros((self.count, channels)),
        )
        rules = task.broadcast, task.sees_fading, task.hear_winner, task.shares_reward, task.deadline or 0
        self._slot = Slot(
            rules=np.array([(*rules, task.energy_cost)], RULES),
            moves=np.zeros(self.count, np.int8),
            choices=np.zeros((self.count, agents), np.int16),
            present=np.zeros((self.count, agents), bool),
            seen=np.zeros((self.count, agents, channels, len(task.columns)), np.float32),
            rewards=np.zeros((self.count, agents)),
            infos=np.zeros((len(NODE_INFO_KEYS), self.count)),
        )

    def _check_size(self) -> None:
        task = self.task
        self.batch.check_size(sizes_for(task.network_of(1), self._nodes))
        for_each_node = PLACE.itemsize + state.NODE.itemsize + 64 * task.num_channels
        for_each_network = self._nodes * for_each_node + task.agents_per_episode * STAY.itemsize
        checks.fits_in_memory(self.count * for_each_network, f"{self.count:,} network(s) of {self._nodes:,} nodes")

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kernel": None}

    @property
    def steps(self) -> np.ndarray:
        return self.batch.networks.header["slot"]

    def network(self, index: int) -> Network:
        self.require_reset()
        full, present = self._lineups[index].network, int(self._crowds.census["present"][index])
        return full if present == full.num_nodes else dataclasses.replace(full, num_nodes=present)

    def contenders(self) -> np.ndarray:
        census = self._crowds.census
        if self.batch.queues is None:
            return census["present"].copy()
        return self.batch.contenders() + self.batch.networks.header["num_nodes"] - census["agent_places"]

    def neighbours(self, index: int) -> Neighbours:
        self.require_reset()
        mix, nodes = self._lineups[index].legacy, self.batch.networks.nodes[index]
        states = self._crowds.legacy[index, : len(mix)]
        successes = nodes["successes"][: self._lineups[index].network.num_nodes].copy()
        return Neighbours(mix, self.steps.item(index), states["stage"].tolist(), states["waited"].tolist(), successes)

    def agent_numbers(self, index: int) -> np.ndarray:
        return self._crowds.places["stay"][index, : self.task.agents_at_once].copy()

    def most_present(self) -> int:
        stays = np.concatenate([lineup.stays for lineup in self._lineups.values()])
        joins, leaves = np.sort(stays[:, 0]), np.sort(stays[:, 1])
        have_joined = np.arange(1, len(joins) + 1)
        have_left = np.searchsorted(leaves, joins, "right")
        return int((have_joined - have_left).max())

    def indices_in_use(self) -> np.ndarray:
        in_use = np.zeros((self.count, self.task.agents_at_once), bool)
        for index, lineup in self._lineups.items():
            in_use[index, lineup.stays[:, 2]] = True
        return in_use

    def start_episodes(self, indices: Sequence[int], rngs: Generators, task: DecisionTask) -> None:
        _require_room("nodes", task.agents_at_once, self.task.agents_at_once, "larger num_nodes")
        _require_room("legacy nodes", task.most_legacy_nodes, self.task.most_legacy_nodes, "longer legacy list")
        links = self.batch.links
        for index in indices:
            self._lineups[index] = lineup = task.lineup(rngs[index])
            self.batch.load(index, lineup.network, rngs[index], self._nodes)
            self._seat(index, lineup)
        if self.batch.links is not links:
            self._kernel = None
        self.batch.networks.header["threshold"][indices] = task.threshold_in_force
        for outputs in (self._slot.present, self._slot.seen, self._slot.rewards):
            outputs[indices] = 0
        self._slot.moves[:] = WAIT
        self._slot.moves[indices] = OPEN
        self._decide()

    def _seat(self, index: int, lineup: Lineup) -> None:
        """Write an episode's agents and legacy nodes into the kernel's records."""
        crowds = self._crowds
        places = crowds.places[index]
        count = len(lineup.stays)
        agents = lineup.network.num_nodes - len(lineup.legacy)
        names = self._draw_names(index, count + len(lineup.legacy))
        crowds.census[index] = agents, len(lineup.legacy), 0, 0, 0
        places[:] = 0
        self._list_stays(index, lineup.stays, names[:count])
        for number, node in enumerate(lineup.legacy):
            frame_bits = sum(sends << slot for slot, sends in enumerate(node.frame))
            crowds.legacy[index, number] = frame_bits, len(node.frame), node.prob, node.window, node.doublings, 0, 0, 0
            places["present"][agents + number] = True
            places["name"][agents + number] = names[count + number]
        self._slot.infos[REFERENCE, index] = lineup.reference

    def _list_stays(self, index: int, stays: np.ndarray, names: np.ndarray) -> None:
        listed = self._crowds.stays[index]
        for field, values in zip(STAY.names or (), (*stays.T, names), strict=True):
            listed[field][: len(stays)] = values
        listed["joins"][len(stays)] = FOREVER  # This marks the end of the list.

    def reseed(self, index: int, rng: np.random.Generator) -> None:
        lineup = self._lineups[index]
        self.batch.reseed(index, lineup.network, rng)
        self._redraw_coming_slot(index, lineup.network, rng)
        if lineup.stays_after is None:
            return
        stays = lineup.stays_after(self.steps.item(index), lineup.stays, rng)
        self._lineups[index] = lineup._replace(stays=stays)
        self._list_stays(index, stays, self._draw_names(index, len(stays)))
        agents = self._crowds.places[index, : self.task.agents_at_once]
        agents["leaves"] = stays[agents["stay"], 1]

    def _redraw_coming_slot(self, index: int, network: Network, rng: np.random.Generator) -> None:
        """The kernel draws for a slot as it ends the one before. A fade that was seen, or that lasts, is state."""
        places, legacy, gains = self._crowds.places[index], self._crowds.legacy[index], self._crowds.gains[index]
        legacy["draw"] = rng.exponential(size=len(legacy))
        places["ack_draw"] = rng.exponential(size=len(places))
        places["random_channel"] = rng.integers(network.num_channels, size=len(places))
        if network.fading_correlation == 0:
            unseen = gains[self._crowds.census["agent_places"][index] :] if self.task.sees_fading else gains
            unseen[:] = draw_gains(rng, network.rician_k, unseen.shape)

    def _draw_names(self, index: int, count: int) -> np.ndarray:
        numbers = np.ones(count)
        if self.task.hear_winner:
            # From a generator of their own, so that hearing them changes nothing else.
            numbers += np.random.default_rng(self.batch.networks.stream[index]).choice(_NAMES, count, replace=False)
        return numbers / _NAMES

    def _decide(self) -> None:
        arguments = (self.batch.networks, self.batch.queues, self.batch.links, self._scratch, self._crowds, self._slot)
        if self._kernel is None:
            self._kernel = bound_to_types(decide_batch, *arguments, announce=self.batch.kernel_name)
        self._kernel(*arguments)

    def checked_actions(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> np.ndarray:
        choices = actions if type(actions) is np.ndarray else _as_array(actions, self._action_names)
        shape = (*batch_shape, *self.task.agent_shape)
        if choices.shape != shape:
            raise InputError(f"actions must have shape {shape}, got shape {choices.shape}")
        # Only 0 and 1 vanish under the shift. They are always valid, and this test is quicker than the full check.
        if choices.dtype == bool or (choices.dtype.kind in "iu" and not np.count_nonzero(choices >> 1)):
            return choices
        return checks.numbers_within("actions", choices, 0, self.task.num_channels, whole=True)

    def step(self, actions: np.ndarray, playing: np.ndarray | None = None) -> Report:
        self.require_reset()
        self._slot.moves[:] = PLAY if playing is None else np.where(playing, PLAY, WAIT)
        self._slot.choices[:] = actions
        self._decide()
        return self.report()

    def report(self) -> Report:
        self.require_reset()
        slot = self._slot
        seen = slot.seen.reshape(*slot.present.shape, -1).copy()
        return Report(seen, self._info_keys, slot.infos.take(self._info_rows, 0), {"present": slot.present.copy()})

    def final_figures(self) -> dict[str, np.ndarray]:
        header, figures = self.batch.networks.header, np.zeros((3, self.count))
        if header["window_slots"].any():
            judge_open_windows(header, self._crowds, figures)
        # In a short rest of an episode, even a node that takes its turns may get none.
        is_long_enough = (2 * header["window_slots"] >= header["window"]) | (header["slot"] < header["window"])
        figures[1:] *= is_long_enough
        return dict(zip(("open_fairness", "open_window_nodes", "open_starved_nodes"), figures, strict=True))

    def marks(self, index: int) -> np.ndarray:
        marks = super().marks(index)
        places = self._crowds.places[index, : marks.shape[1]]
        came_before = places["newest"] < self.steps[index]
        outcomes = (places["channel"] > 0).astype(int) + places["acknowledged"]  # silent, lost or decoded
        marks[0, : len(places)] = np.where(places["present"] & came_before, outcomes, state.ABSENT)
        return marks

    def caption(self, index: int, info: Info) -> tuple[int, tuple[str, str]]:
        network, legacy = self._lineups[index].network, self._lineups[index].legacy
        first, second = f"step {self.steps[index]}: {network.num_nodes} nodes", "collision receiver"
        if network.receiver != "collision":
            first += f" at {_snr_span(network)} dB"
            second = f"mu = {info['threshold']:.3g}"
        if network.num_channels > 1:
            first += f" on {network.num_channels} channels"
        if legacy:
            first += f", the last {len(legacy)} of them legacy"
        return network.num_nodes, (first, second)

    def state(self) -> np.ndarray:
        self.require_reset()
        places, agents = self._crowds.places, self._crowds.census["agent_places"]
        present = places["present"]

        def log_where_present(values: np.ndarray) -> np.ndarray:
            return np.log10(np.where(present, values, 1))

        packets = np.ones(present.shape)
        if self.batch.queues is not None:
            is_agent = np.arange(self._nodes) < agents[:, None]
            packets = np.where(is_agent, self.batch.queues.nodes["length"], 1)
        columns = [
            places["channel"] > 0,
            places["acknowledged"],
            log_where_present(1 + self.steps[:, None] - places["newest"]),
            log_where_present(1 + packets),
            *np.moveaxis(self._crowds.gains, -1, 0) * present,
            log_where_present(self.batch.networks.nodes["snr"]),
            present,
        ]
        table = np.stack(columns, axis=-1, dtype=np.float32)
        for index, count in enumerate(agents):
            if missing := self.task.agents_at_once - count:
                # An episode that was reset with fewer agents shows its legacy nodes in their usual rows.
                table[index, count:] = np.roll(table[index, count:], missing, axis=0)
        return table.reshape(self.count, -1)

    def rewards(self, report: Report, playing: np.ndarray | None = None) -> np.ndarray:
        return self._slot.rewards.copy()


def _snr_span(network: Network) -> str:
    if isinstance(network.snr_db, tuple):
        return f"{min(network.snr_db):.1f} to {max(network.snr_db):.1f}"
    return f"{network.snr_db:.1f}"


def _require_room(what: str, wanted: int, room: int, remedy: str) -> None:
    if wanted > room:
        raise InputError(
            f"an episode can have at most the {room} {what} that the environment was made with, "
            f"got {wanted}: make it with a {remedy}"
        )


def _as_array(actions: object, allowed: str) -> np.ndarray:
    try:
        return np.asarray(checks.plain(actions))
    except ValueError:
        raise InputError(f"actions must be an array, each {allowed}, got {checks.show(actions)}") from None


def draw_gains(rng: np.random.Generator, rician_k: float, shape: tuple[int, ...]) -> np.ndarray:
    """Independent power gains with a mean of 1. A Rician factor of 0 gives Rayleigh fading."""
    real, imaginary = rng.normal(0, np.sqrt(0.5), (2, *shape))
    return ((np.sqrt(rician_k) + real) ** 2 + imaginary**2) / (rician_k + 1)
