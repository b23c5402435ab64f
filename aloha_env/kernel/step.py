"""One step of a batch of environments: action -> setting -> slots -> observation and info."""

import math
from typing import NamedTuple

import numpy as np

from aloha_env.kernel import state
from aloha_env.kernel.bookkeeping import latest_fairness
from aloha_env.kernel.intrinsics import atomic_read, atomic_write, fetch_and_add, larger, smaller
from aloha_env.kernel.jit import compiled, helper, inlined
from aloha_env.kernel.run import play, resize, set_transmit_prob
from aloha_env.kernel.state import Links, NetworkState, Queues, Record, Scratch, network_at, record_dtype, row_of

# The levels of feedback. The one between these two adds the powers.
COUNTS, FULL = 0, 2
# A logarithmic feature is log10(value) / 2, within LOG_LOW and LOG_HIGH.
LOG_SCALE = 0.5 / math.log(10)
LOG_LOW, LOG_HIGH = -5.0, 12.0
# What a step with no decoded packet, or with no power, reports.
LEAST_PACKETS, LEAST_POWER = 0.5, 1e-6
# A thread takes this fraction of the environments at a time.
_SHARES = 64
# It then polls for a few times the length of a light step, from under a millisecond to some tens.
_POLLS_A_SLOT, _LEAST_POLLS, _MOST_POLLS = 150, 500_000, 20_000_000

INFO_KEYS = ("sum_rate", "optimal_sum_rate", "throughput", "success_prob", "fairness", "threshold", "snr_db")
QUEUE_INFO_KEYS = ("backlog", "delay", "arrivals", "deliveries", "drops")

# One step of an episode's plan.
STAGE = record_dtype(num_nodes="i8", snr="f8", snr_db="f8", snr_spread="f8", reference="f8")
PROGRESS = record_dtype(steps="i8", stages="i8")


class Episodes(NamedTuple):
    """Where each environment of a batch is in its episode."""

    stages: np.ndarray  # [env, step]
    progress: np.ndarray  # [env]
    actions: np.ndarray  # [env, K + 2], the setting in force
    log_range: np.ndarray  # [2, K + 2]: logarithms of mu, q_0 and each ratio at the actions -1 and 1


@inlined
def _log_feature(value: float) -> float:
    return smaller(larger(LOG_SCALE * math.log(value), LOG_LOW), LOG_HIGH)


@inlined
def _log_of_action(log_range: np.ndarray, action: np.ndarray, index: int) -> float:
    """Return the logarithm of the value that an entry of the action, from -1 to 1, stands for."""
    low, high = log_range[0, index], log_range[1, index]
    return high - (high - low) * (1 - action[index]) / 2


@inlined
def _apply_action(header: Record, phases: np.ndarray, log_range: np.ndarray, action: np.ndarray) -> None:
    header.threshold = math.exp(_log_of_action(log_range, action, 0))
    if header.counts_bits and header.packet_bits == 0:
        header.success_credit = math.log1p(header.threshold) / math.log(2)
    log_prob = 0.0
    for number in range(len(phases)):
        log_prob += _log_of_action(log_range, action, 1 + number)
        set_transmit_prob(phases[number], math.exp(log_prob))


@inlined
def _observe(
    network: NetworkState, stage: Record, action: np.ndarray, slots: int, feedback: int, row: np.ndarray
) -> None:
    """Write the observation of a step of `slots` slots into `row`."""
    tally, header = network.tally, network.header
    slots *= header.num_channels  # The receiver reports the mean over its channels.
    played = slots if header.slot else 0
    row[0] = tally[state.IDLE_SLOTS] / slots
    row[1] = (played - tally[state.IDLE_SLOTS] - tally[state.DECODING_SLOTS]) / slots
    decoded = tally[state.SUCCESSES] + tally[state.REPEATS]
    row[2] = _log_feature(larger(decoded, LEAST_PACKETS) / slots)
    column = 3
    if feedback != COUNTS:
        row[3] = _log_feature(larger(tally[state.POWER] / slots, LEAST_POWER))
        row[4] = _log_feature(larger(tally[state.DECODED_POWER] / larger(decoded, 1), LEAST_POWER))
        column = 5
    for index in range(len(action)):
        row[column + index] = action[index]
    if feedback == FULL:
        column += len(action)
        row[column] = _log_feature(header.num_nodes)
        row[column + 1] = _log_feature(stage.snr)
        row[column + 2] = _log_feature(stage.snr_spread)
        row[column + 3] = _log_feature(1 + header.backlog)
        for number in range(len(network.phases)):
            row[column + 4 + number] = network.phases[number].count / header.num_nodes


@inlined
def _fill_info(
    header: Record, tally: np.ndarray, queues: Queues | None, stage: Record, slots: int, values: np.ndarray
) -> None:
    """Fill `values` in the order of INFO_KEYS, then QUEUE_INFO_KEYS."""
    throughput = tally[state.SUCCESSES] / slots
    values[0] = throughput * math.log1p(header.threshold) / math.log(2) / header.num_channels
    values[1] = stage.reference
    values[2] = throughput
    values[3] = tally[state.SUCCESSES] / larger(tally[state.TRANSMISSIONS], 1)
    if tally[state.WINDOWS]:
        values[4] = tally[state.FAIRNESS_SUM] / tally[state.WINDOWS]
    else:
        values[4] = latest_fairness(header)
    values[5] = header.threshold
    values[6] = stage.snr_db
    if queues is not None:
        values[0] = tally[state.DELIVERIES] * header.packet_bits / slots / header.num_channels
        if header.slot:
            values[1] = tally[state.ARRIVALS] * header.packet_bits / slots / header.num_channels
        values[7] = tally[state.BACKLOG_SUM] / slots
        values[8] = tally[state.DELAY_SUM] / larger(tally[state.DELIVERIES], 1)
        values[9] = tally[state.ARRIVALS] / slots
        values[10] = tally[state.DELIVERIES] / slots
        values[11] = tally[state.DROPS] / slots


class SharedStep(NamedTuple):
    """What the threads of a step share. It stays in place from step to step."""

    slots: int
    feedback: int
    playing: np.ndarray  # [env]
    observations: np.ndarray  # [env, column]
    infos: np.ndarray  # [key, env]
    claimed: np.ndarray  # [1] environments that a thread has taken on
    finished: np.ndarray  # [1]
    on_call: np.ndarray  # [thread] whether a helping thread is queued or watching for work
    dismissed: np.ndarray  # [1] set when the process ends, which a helping thread must not outlive


@helper
def _step_one(
    networks: NetworkState,
    batch_queues: Queues | None,
    batch_links: Links | None,
    scratch: Scratch,
    episodes: Episodes,
    shared: SharedStep,
    index: int,
) -> None:
    """Play a step in one environment if it is `playing`, and write its observation and info."""
    network = network_at(networks, index)
    queues, links = row_of(batch_queues, index), row_of(batch_links, index)
    progress, action = episodes.progress[index], episodes.actions[index]
    progress.steps += shared.playing[index]
    stage = episodes.stages[index, larger(progress.steps - 1, 0) % progress.stages]  # After a reset, it is the first.
    _apply_action(network.header, network.phases, episodes.log_range, action)
    if shared.playing[index]:
        if progress.stages > 1:
            resize(network, links, stage.num_nodes, stage.snr)
        play(network, queues, links, scratch, shared.slots, np.inf)
    _observe(network, stage, action, shared.slots, shared.feedback, shared.observations[index])
    _fill_info(network.header, network.tally, queues, stage, shared.slots, shared.infos[:, index])


@compiled
def step_batch(
    networks: NetworkState,
    queues: Queues | None,
    links: Links | None,
    scratch: Scratch,
    episodes: Episodes,
    shared: SharedStep,
    thread: int,
) -> None:
    """Play a step in each environment that is `playing`, and report on every environment.

    Thread 0 opens the step and returns when it is finished. The others help, then watch a moment for the
    next step, because a thread that has slept often wakes on the core of the one that called it.
    """
    # The threads share these counters by their addresses.
    claimed, finished = shared.claimed.ctypes.data, shared.finished.ctypes.data
    dismissed = shared.dismissed.ctypes.data
    count = len(shared.playing)
    share = larger(1, count // _SHARES)
    patience = smaller(larger(_POLLS_A_SLOT * count * shared.slots, _LEAST_POLLS), _MOST_POLLS)
    if thread == 0:
        atomic_write(finished, 0)
        atomic_write(claimed, 0)
    polls = 0
    while True:
        if thread == 0:
            if atomic_read(finished) == count:
                break
        elif polls == patience or atomic_read(dismissed) > 0:
            break
        polls += 1
        if atomic_read(claimed) < count:
            first = fetch_and_add(claimed, share)
            for index in range(first, smaller(first + share, count)):
                _step_one(networks, queues, links, scratch, episodes, shared, index)
            if first < count:
                fetch_and_add(finished, smaller(share, count - first))
            polls = 0
    shared.on_call[thread] = False
