"""The LTE random-access channel written out as plainly as possible, sharing no code with the product."""

import itertools
import math
import random
from collections import Counter

import numpy as np


def run(
    devices,
    burst_slots,
    probs,
    seed,
    preambles=54,
    grants=15,
    attempts=10,
    backoff_ms=20,
    first_attempts_only=False,
    barring_time_ms=0,
    traffic_model=2,
    period_ms=80,
    notice=False,
):
    """Until the burst has drained, with each period's action going round `probs`. Named as in the product's info."""
    period = period_ms // 5
    rng = random.Random(seed)
    woke = [int(burst_slots * (rng.random() if traffic_model == 1 else rng.betavariate(3, 4))) for _ in range(devices)]
    due, tries = dict(enumerate(woke)), Counter()
    delays, served_tries, seen = [], [], Counter()
    for slot in itertools.count():
        if not due and slot % period == 0:
            break
        chosen_in = slot // period - 1 if notice else slot // period
        prob = probs[chosen_in % len(probs)] if chosen_in >= 0 else 1
        seen["waited"] += sum(woke[device] <= slot for device in due)
        picks = {}
        for device in [device for device in due if due[device] <= slot]:
            is_checked = tries[device] == 0 or not first_attempts_only
            seen["checks"] += is_checked
            if not is_checked or rng.random() < prob:
                picks[device] = rng.randrange(preambles)
            elif barring_time_ms:
                due[device] = slot + math.ceil((0.7 + 0.6 * rng.random()) * barring_time_ms / 5)
        tries.update(picks.keys())
        crowd = Counter(picks.values())
        detected = [one for one in picks if crowd[picks[one]] == 1 and rng.random() < 1 - math.exp(-tries[one])]
        served, collided = rng.sample(detected, min(grants, len(detected))), sum(count > 1 for count in crowd.values())
        seen.update(collided=collided, idle=preambles - collided - len(detected))
        delays += [5 * (slot + 1 - woke[device]) for device in served]
        served_tries += [tries[device] for device in served]
        for device in picks:
            due[device] = slot + math.ceil((8 + rng.uniform(0, backoff_ms)) / 5)
            if device in served or tries[device] == attempts:
                del due[device]
    figures = {
        "served": len(delays),
        "given_up": devices - len(delays),
        "transmissions": tries.total(),
        "delay_ms": np.mean(delays),
        "p95_delay_ms": np.quantile(delays, 0.95, method="inverted_cdf"),
        "attempts": np.mean(served_tries),
        "collision_share": seen["collided"] / preambles / slot,
        "idle": seen["idle"] / preambles / slot,
        "steps": slot // period,
        "return": (len(delays) - 4 * (devices - len(delays)) - 0.1 * 0.005 * seen["waited"]) / period / preambles,
    }
    if first_attempts_only:
        figures["checks"] = seen["checks"]
    return figures
