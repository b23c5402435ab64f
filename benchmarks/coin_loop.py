"""The simulator that a careful programmer would write first: a coin for each node in each slot, tossed in vectors."""

import math

import numba
import numpy as np
from numba import uint32, uint64
from numba.cpython.unsafe.numbers import trailing_zeros


@numba.njit(inline="always")
def _toss(lanes: np.ndarray, limits: np.ndarray, sends: np.ndarray) -> None:
    """One step of each node's own xoshiro128+ generator."""
    first, second, third, fourth = lanes[0], lanes[1], lanes[2], lanes[3]
    for node in range(len(sends)):
        a, b, c, d = first[node], second[node], uint32(third[node] ^ first[node]), uint32(fourth[node] ^ second[node])
        sends[node] = uint32(a + fourth[node]) < limits[node]
        first[node], second[node] = a ^ d, b ^ c
        third[node], fourth[node] = c ^ uint32(b << 9), uint32(d << 11) | uint32(d >> 21)


@numba.njit(fastmath=True, error_model="numpy")
def coin_per_node(count: int, snr: float, mu: float, probs: np.ndarray, collision: bool, slots: int) -> float:
    """The throughput. It keeps no other statistic."""
    width = (count + 31) // 32 * 32  # Whole vectors. The spare nodes never send.
    lanes = np.random.randint(1, 2**32, (4, width)).astype(np.uint32)  # noqa: NPY002
    phase_limits = np.minimum(probs * 2.0**32, 2.0**32 - 1).astype(np.uint32)
    limits, sends = np.zeros(width, np.uint32), np.zeros(width, np.uint8)
    limits[:count], words = phase_limits[0], sends.view(np.uint64)
    phases, senders, powers = np.zeros(count, np.uint64), np.zeros(count, np.uint64), np.zeros(count)
    fading_state, delivered, cutoff = uint64(0x9E3779B97F4A7C15), 0, uint64(len(probs) - 1)
    for _ in range(slots):
        _toss(lanes, limits, sends)
        sending, total = 0, 0.0
        for place in range(len(words)):
            word = words[place]  # Eight nodes at a time.
            while word:
                senders[sending] = uint64(8 * place) + (trailing_zeros(word) >> uint64(3))
                word &= word - uint64(1)
                if not collision:
                    fading_state = fading_state * uint64(6364136223846793005) + uint64(1)
                    powers[sending] = -snr * math.log(np.float32(((fading_state >> uint64(40)) + 0.5) / 2**24))
                    total += powers[sending]
                sending += 1
        for index in range(sending):
            node = senders[index]
            decoded = sending == 1 if collision else powers[index] >= mu * (1 + total - powers[index])
            delivered += decoded
            phases[node] = uint64(0) if decoded else min(phases[node] + uint64(1), cutoff)
            limits[node] = phase_limits[phases[node]]
    return delivered / slots
