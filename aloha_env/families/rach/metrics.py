"""What results show of a burst. Each figure is that of an episode's end."""

import numpy as np

from aloha_env.core import Metric, last_of
from aloha_env.core.metrics import PerEpisode, Steps


def _for_each_device(key: str) -> PerEpisode:
    def share(steps: Steps) -> np.ndarray:
        return last_of(key)(steps) / last_of("num_nodes")(steps)

    return share


SERVED_SHARE = Metric(
    "served_share",
    _for_each_device("served"),
    "The share of the devices that were served.",
    heading="served",
    number_format=".2%",
    headline="{:.1%} served",
)
OTHER_METRICS = (
    Metric(
        "delay_ms",
        last_of("delay_ms"),
        "The mean time from waking to service, of the served devices.",
        unit="ms",
        heading="delay (ms)",
        number_format=",.0f",
        headline="delay {:,.0f} ms",
    ),
    Metric(
        "p95_delay_ms",
        last_of("p95_delay_ms"),
        "The 95th percentile of the served devices' delays.",
        unit="ms",
        heading="95% delay (ms)",
        number_format=",.0f",
    ),
    Metric("attempts", last_of("attempts"), "The mean attempts of the served devices.", number_format=".2f"),
    # As a share of all preambles, a slow policy's collisions would look fewer.
    Metric(
        "collisions_per_device",
        _for_each_device("collisions"),
        "The preambles that had several senders, over the number of devices.",
        heading="collisions a device",
        number_format=".2f",
    ),
)
