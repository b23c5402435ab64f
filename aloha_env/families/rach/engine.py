"""Reset and step for the LTE random-access channel: the receiver's engine under the cellular rules, until it drains."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from aloha_env.batch import sizes_for
from aloha_env.core.engine import Engine, Generators, Info, Report, Scene
from aloha_env.families.common.slot_engine import MARK_COLOURS
from aloha_env.families.rach.bursts import LEAST_PAUSE_MS, SLOT_MS, TICK_MS, TICK_SLOTS
from aloha_env.families.rach.gate import Gate
from aloha_env.families.rach.rules import RachRules
from aloha_env.families.rach.truth import SOON_STEPS, describe_cells
from aloha_env.families.rach.view import BarringView
from aloha_env.families.receiver.engine import ReceiverEngine
from aloha_env.families.receiver.rewards import reward_of_one, rewards_of_all
from aloha_env.kernel import state
from aloha_env.kernel.queues import DELAY_BINS, p95_delays
from aloha_env.network import Burst, Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_STEP_KEYS = ("sum_rate", "optimal_sum_rate", "throughput", "success_prob", "backlog", "arrivals", "drops")
# Stands for a q of 0, which has no logarithm.
_NEVER = 1e-300
_STEP_SECONDS = TICK_MS / 1000
_LEAST_SECONDS_SHOWN = 15


def _inner_actions(view: BarringView) -> np.ndarray:
    """The receiver's action for each level, shape [level, 2].

    Its second coordinate is ln q, scaled so that -1 is `min_transmit_prob` and 1 is q = 1. The first has no effect.
    """
    if view.first_attempts_only:
        coordinates = np.ones(view.levels)  # The gate does the barring.
    elif view.barring_factors is None:
        coordinates = 2 * np.arange(view.levels) / (view.levels - 1) - 1
    else:
        coordinates = 1 - 2 * np.log(np.maximum(view.transmit_probs, _NEVER)) / np.log(view.min_transmit_prob)
    return np.column_stack([coordinates, coordinates])


class RachScene(Scene):
    """The picture: the backlog, the barring and the preambles, since the reset."""

    def __init__(self, view: BarringView) -> None:
        self._view = view
        self._steps: list[tuple[float, ...]] = []

    def add(self, step: int, observation: np.ndarray, info: Info) -> None:
        self._seconds = step * _STEP_SECONDS
        self._info = info
        self._shares = dict(zip(self._view.columns[:-1], observation[:-1].tolist(), strict=True))
        self._steps.append((self._seconds, info["backlog"], info["transmit_prob"], *self._shares.values()))

    def _caption(self) -> str:
        info = self._info
        return (
            f"{self._seconds:.2f} s: of {info['num_nodes']:,} devices, {info['served']:,} are served and "
            f"{info['given_up']:,} gave up\nq = {info['transmit_prob']:.2g}, mean delay {info['delay_ms']:,.0f} ms"
        )

    def text(self) -> str:
        shares = ", ".join(f"{share:.0%} {name}" for name, share in self._shares.items())
        return f"{self._caption()}, {self._info['waiting']:,} waiting\npreambles: {shares}\n"

    def draw(self, figure: "Figure") -> None:
        seconds, backlog, probs, *undecoded, served = np.array(self._steps).T
        grey, orange, blue, _ = MARK_COLOURS / 255
        layout = {"left": 0.16, "right": 0.97, "top": 0.88, "bottom": 0.1, "hspace": 0.3}
        waiting, barring, shares = figure.subplots(3, sharex=True, gridspec_kw=layout)
        figure.text(0.16, 0.91, self._caption())
        waiting.plot(seconds, backlog, color="black")
        waiting.set(ylabel="backlog\n(devices)", ylim=(0, 1.1 * max(backlog.max(), 10)))
        barring.step(seconds, probs, color="black")
        if self._view.barring_factors is None:
            barring.set(ylabel="chance to\npass, q", yscale="log", ylim=(self._view.min_transmit_prob / 1.5, 1.5))
        else:
            barring.set(ylabel="chance to\npass, q", ylim=(-0.05, 1.05))
        without_grant = np.where(seconds > 0, 1 - served - sum(undecoded), 0)  # A reset has measured nothing.
        parts = {"served": (served, blue), "no grant": (without_grant, "#56B4E9")}
        if self._view.see_collisions:
            parts |= {"collided": (undecoded[1], orange), "idle": (undecoded[0], grey)}
        else:
            parts["undecoded"] = (undecoded[0], grey)
        heights, colours = zip(*parts.values(), strict=True)
        shares.stackplot(seconds, *heights, colors=colours, labels=list(parts))
        shares.set(
            xlabel="seconds",
            ylabel="share of\npreambles",
            xlim=(0, max(seconds[-1], _LEAST_SECONDS_SHOWN)),
            ylim=(0, 1),
        )
        shares.legend(ncols=4, loc="lower right", bbox_to_anchor=(1.01, 0.92), frameon=False)


class RachEngine(Engine[RachRules]):
    """The rules of a single slot, on missed preambles, grants and retries, are in kernel/general.py.

    Barring of every attempt is the simulator's own q. Barring of first attempts alone is a `Gate` in front of it.
    """

    def __init__(self, task: RachRules, count: int) -> None:
        super().__init__(task, count)
        self._inner = ReceiverEngine(task.as_receiver_task, self.count, DELAY_BINS)
        self._batch = self._inner.batch
        most_devices = int(task.scenario.range_of("num_nodes")[1])
        sizes = sizes_for(task.scenario.network(most_devices, Burst(0, 1)))
        # The cellular rules live in the kernel's general path, which one preamble alone would not ask for.
        self._sizes = sizes._replace(channels=task.scenario.num_channels, fades=1)
        self._batch.check_size(self._sizes, task.num_threads)
        self._gate: Gate | None = None
        if task.first_attempts_only:
            self._gate = Gate(self._batch, self.count, task.barring_time_ms)
        self._inner_actions = _inner_actions(task.view)
        self._transmit_probs = task.view.transmit_probs
        self._top_level = task.view.levels - 1
        self._levels = np.zeros(self.count, np.int64)
        self._totals = np.zeros((self.count, state.TALLIES))  # the kernel's tallies since the reset

    @property
    def steps(self) -> np.ndarray:
        return self._inner.steps

    def network(self, index: int) -> Network:
        return self._inner.network(index)

    def contenders(self) -> np.ndarray:
        """The devices that wait, without those that have yet to pass a check before their first attempt."""
        return self._inner.contenders()

    def state(self) -> np.ndarray:
        self.require_reset()
        barred = np.zeros((self.count, 3))
        if self._gate is not None:
            gate = self._gate
            barred = np.column_stack([gate.counts["barred"], gate.returning(1), gate.returning(SOON_STEPS)])
        totals = self._totals.T
        of_the_departed = (
            totals[state.SERVED_ATTEMPTS] + (self.task.scenario.max_attempts or 0) * totals[state.GIVEN_UP]
        )
        return describe_cells(self._batch, barred, totals[state.TRANSMISSIONS] - of_the_departed)

    def scene(self, index: int) -> RachScene:
        return RachScene(self.task.view)

    def start_episodes(self, indices: Sequence[int], rngs: Generators, task: RachRules) -> None:
        self._batch.reserve(self._sizes)
        self._inner.reset(indices, rngs, task.as_receiver_task)
        queues, links = self._batch.queues, self._batch.links
        assert queues is not None and links is not None
        links.medium["general"][indices] = True
        links.medium["grants"][indices] = task.num_grants
        links.medium["least_pause"][indices] = LEAST_PAUSE_MS / SLOT_MS
        links.medium["backoff"][indices] = task.backoff_ms / SLOT_MS
        for index in indices:
            self._number_devices_as_they_wake(index)
        queues.delays[indices] = 0
        self._totals[indices] = 0
        self._levels[indices] = self._top_level
        if self._gate is not None:
            self._gate.clear(indices)

    def reseed(self, index: int, rng: np.random.Generator) -> None:
        self._inner.reseed(index, rng)
        self._number_devices_as_they_wake(index)

    def _number_devices_as_they_wake(self, index: int) -> None:
        """Devices are alike, so this changes no outcome. Their memory is then read in order, as the gate expects."""
        assert self._batch.queues is not None
        count = self.network(index).num_nodes
        self._batch.queues.activations[index, :count, 1] = np.arange(count)

    def step(self, actions: np.ndarray, playing: np.ndarray | None = None) -> Report:
        if self._gate is not None:
            self.require_reset()
            self._gate.check(self._transmit_probs[actions], np.ones(self.count, bool) if playing is None else playing)
        inner = self._inner.step(self._inner_actions[actions], playing)
        played = slice(None) if playing is None else playing
        self._levels[played] = actions[played]
        self._totals[played] += self._batch.networks.tally[played]
        header = self._batch.networks.header
        all_have_woken = header["next_activation"] == header["activations"]
        report = self._report(inner)
        self.terminated[:] = all_have_woken & (report.extras["waiting"] == 0)
        return report

    def report(self) -> Report:
        return self._report(self._inner.report())

    def rewards(self, report: Report, playing: np.ndarray | None = None) -> np.ndarray:
        return rewards_of_all(self.task.reward, report, playing)

    def single_reward(self, report: Report, info: Info) -> float:
        return reward_of_one(self.task.reward, info)

    def _report(self, inner: Report) -> Report:
        info, header, totals = inner.info(), self._batch.networks.header, self._totals.T
        assert self._batch.queues is not None
        served = totals[state.DELIVERIES]
        preambles = header["slot"] * header["num_channels"]
        collided = preambles - totals[state.IDLE_SLOTS] - totals[state.DECODING_SLOTS]
        values = {key: info[key] for key in _STEP_KEYS} | {
            "transmit_prob": self._transmit_probs[self._levels],
            "delay_ms": SLOT_MS * totals[state.DELAY_SUM] / np.maximum(served, 1),
            "p95_delay_ms": SLOT_MS * p95_delays(self._batch.queues, served),
            "attempts": totals[state.SERVED_ATTEMPTS] / np.maximum(served, 1),
            "collision_share": collided / np.maximum(preambles, 1),
        }
        counts = {
            "served": served,
            "given_up": totals[state.GIVEN_UP],
            "transmissions": totals[state.TRANSMISSIONS],
            "waiting": header["backlog"],
            "collisions": collided,
            "num_nodes": header["num_nodes"],
            "num_channels": header["num_channels"],
        }
        if self._gate is not None:
            # The simulator knows only of the devices that have passed.
            at_gate = self._gate.counts
            values["arrivals"] = at_gate["woke"] / TICK_SLOTS
            values["optimal_sum_rate"] = values["arrivals"] / header["num_channels"]
            values["backlog"] = values["backlog"] + self._gate.added_backlog()
            values["checks"] = at_gate["checks"] / TICK_SLOTS
            counts["barred"] = at_gate["barred"]
            counts["waiting"] = counts["waiting"] + at_gate["barred"]
        extras = {key: count.astype(np.int64) for key, count in counts.items()}
        observations = self._observations(inner, info["sum_rate"])
        return Report(observations, tuple(values), np.array([*values.values()]), extras)

    def _observations(self, inner: Report, served_share: np.ndarray) -> np.ndarray:
        if self.task.see_collisions:
            undecoded = list(inner.observations.T[:2])  # idle and collided
        else:
            # The sum of those two shares would give them away in its rounding.
            tally, header = self._batch.networks.tally, self._batch.networks.header
            preambles = TICK_SLOTS * header["num_channels"]
            undecoded = [np.where(header["slot"] > 0, 1 - tally[:, state.DECODING_SLOTS] / preambles, 0)]
        return np.stack([*undecoded, served_share, self._levels / self._top_level], axis=1, dtype=np.float32)
