"""Reset and step for the LTE random-access channel: the receiver's engine under the cellular rules, until it drains."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from aloha_env.batch import sizes_for
from aloha_env.core.engine import Engine, Generators, Info, Report, Scene
from aloha_env.families.common.slot_engine import MARK_COLOURS
from aloha_env.families.rach.bursts import LEAST_PAUSE_MS, SLOT_MS
from aloha_env.families.rach.gate import Gate
from aloha_env.families.rach.rules import RachRules
from aloha_env.families.rach.truth import describe_cells
from aloha_env.families.rach.view import BarringView
from aloha_env.families.receiver.engine import ReceiverEngine
from aloha_env.families.receiver.rewards import reward_of_one, rewards_of_all
from aloha_env.kernel import state
from aloha_env.kernel.queues import DELAY_BINS, p95_delays
from aloha_env.network import Burst, Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# Stands for a q of 0, which has no logarithm.
_NEVER = 1e-300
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
        self._seconds = step * self._view.period_ms / 1000
        self._info = info
        shares = self._view.shares(observation[None])[0].mean(axis=0)
        self._shares = dict(zip(self._view.share_names, shares.tolist(), strict=True))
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
            self._gate = Gate(self._batch, self.count, task.barring_time_ms, task.step_slots)
        self._view = task.view
        self._inner_actions = _inner_actions(self._view)
        self._everyone = np.ones(self.count, bool)
        self._levels = np.zeros(self.count, np.int64)  # in force in the last step
        self._announced = np.zeros(self.count, np.int64)  # the last actions
        # The kernel's tallies: of each part of the last step, and since the reset.
        self._tallies = np.zeros((self._view.parts, self.count, state.TALLIES))
        self._totals = np.zeros((self.count, state.TALLIES))

    @property
    def steps(self) -> np.ndarray:
        return self._inner.steps // self._view.ticks

    def network(self, index: int) -> Network:
        return self._inner.network(index)

    def contenders(self) -> np.ndarray:
        """The devices that wait, without those that have yet to pass a check before their first attempt."""
        return self._inner.contenders()

    def state(self) -> np.ndarray:
        self.require_reset()
        totals = self._totals.T
        of_the_departed = (
            totals[state.SERVED_ATTEMPTS] + (self.task.scenario.max_attempts or 0) * totals[state.GIVEN_UP]
        )
        failed_attempts = totals[state.TRANSMISSIONS] - of_the_departed
        announced_prob = self._view.transmit_probs[self._announced] if self.task.notice else None
        return describe_cells(self._batch, self._gate, self._view.ticks, failed_attempts, announced_prob)

    def scene(self, index: int) -> RachScene:
        return RachScene(self._view)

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
        self._totals[indices] = self._tallies[:, indices] = 0
        self._levels[indices] = self._announced[indices] = self._view.levels - 1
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
        self.require_reset()
        played = slice(None) if playing is None else playing
        self._levels[played] = (self._announced if self.task.notice else actions)[played]
        self._announced[played] = actions[played]
        self._inner.set_actions(self._inner_actions.take(self._levels, axis=0), None)
        factors, tallies = self._view.transmit_probs[self._levels], np.zeros(self._tallies.shape)
        playing = self._everyone if playing is None else playing
        for of_part in tallies:
            for _ in range(self._view.ticks // len(tallies)):
                if self._gate is not None:
                    self._gate.check(factors, playing)
                self._inner.play(playing)
                of_part += self._batch.networks.tally
        self._tallies[:, played] = tallies[:, played]
        self._totals[played] += np.add.reduce(tallies)[played]
        header, report = self._batch.networks.header, self._report()
        all_have_woken = header["next_activation"] == header["activations"]
        self.terminated[:] = all_have_woken & (report.extras["waiting"] == 0)
        return report

    def report(self) -> Report:
        self._inner.play(False)  # So a reset compiles all that a step will need.
        return self._report()

    def rewards(self, report: Report, playing: np.ndarray | None = None) -> np.ndarray:
        return rewards_of_all(self.task.reward, report, playing)

    def single_reward(self, report: Report, info: Info) -> float:
        return reward_of_one(self.task.reward, info)

    def _report(self) -> Report:
        header, totals = self._batch.networks.header, self._totals.T
        assert self._batch.queues is not None
        per_slot = np.add.reduce(self._tallies).T / self.task.step_slots
        arrivals, backlog, waiting = per_slot[state.ARRIVALS], per_slot[state.BACKLOG_SUM], header["backlog"]
        at_gate = None if self._gate is None else self._gate.counts
        if at_gate is not None:  # The simulator knows only of the devices that have passed.
            arrivals = at_gate["woke"] / self.task.step_slots
            backlog = backlog + at_gate["added_backlog"] / self.task.step_slots
            waiting = waiting + at_gate["barred"]
        served, sent = totals[state.DELIVERIES], per_slot[state.TRANSMISSIONS]
        preambles = header["slot"] * header["num_channels"]
        collided = preambles - totals[state.IDLE_SLOTS] - totals[state.DECODING_SLOTS]
        values = {
            "sum_rate": per_slot[state.DELIVERIES] / header["num_channels"],
            "optimal_sum_rate": arrivals / header["num_channels"],
            "throughput": per_slot[state.SUCCESSES],
            "success_prob": per_slot[state.SUCCESSES] / np.maximum(sent, 1e-9),
            "backlog": backlog,
            "arrivals": arrivals,
            "drops": per_slot[state.DROPS],
            "transmit_prob": self._view.transmit_probs[self._levels],
            "delay_ms": SLOT_MS * totals[state.DELAY_SUM] / np.maximum(served, 1),
            "p95_delay_ms": SLOT_MS * p95_delays(self._batch.queues, served),
            "attempts": totals[state.SERVED_ATTEMPTS] / np.maximum(served, 1),
            "collision_share": collided / np.maximum(preambles, 1),
        }
        counts = {
            "served": served,
            "given_up": totals[state.GIVEN_UP],
            "transmissions": totals[state.TRANSMISSIONS],
            "waiting": waiting,
            "collisions": collided,
            "num_nodes": header["num_nodes"],
            "num_channels": header["num_channels"],
        }
        if at_gate is not None:
            values["checks"] = at_gate["checks"] / self.task.step_slots
            counts["barred"] = at_gate["barred"]
        extras = dict(zip(counts, np.array([*counts.values()], np.int64), strict=True))
        return Report(self._observations(), tuple(values), np.array([*values.values()]), extras)

    def _observations(self) -> np.ndarray:
        view, tallies = self._view, self._tallies.T
        preambles = self.task.step_slots // view.parts * self.task.scenario.num_channels
        # A reset has measured nothing, and shows 0 for every share.
        undecoded = preambles * (self._inner.steps > 0)[:, None] - tallies[state.DECODING_SLOTS]
        if view.see_collisions:
            counts = [tallies[state.IDLE_SLOTS], undecoded - tallies[state.IDLE_SLOTS], tallies[state.DELIVERIES]]
        else:
            counts = [undecoded, tallies[state.DELIVERIES]]
        shares = np.array(counts).transpose(1, 2, 0).reshape(self.count, -1) / preambles
        levels = np.array([self._levels, self._announced] if view.notice else [self._levels]).T / (view.levels - 1)
        return np.concatenate([shares, levels], axis=1, dtype=np.float32)
