"""The tasks in which a base station bars devices from LTE's random-access channel (RACH)."""

from aloha_env.core.registry import register_task
from aloha_env.families.rach.bursts import LEAST_BARRING_MS, LEAST_PERIOD_MS, STANDARD_FACTORS
from aloha_env.families.rach.task import RachTask

# Where waiting costs more than giving up, a jam would otherwise be the best policy.
_LEAST_SERVED = 0.95


def register_rach_tasks() -> None:
    standard_bursts = [{"num_nodes": count} for count in (5000, 10_000, 20_000, 30_000, 40_000)]
    register_task("SlottedAlohaRach-v0", RachTask(), grid=standard_bursts, least_served=_LEAST_SERVED)
    # It is not based on Rach's id, since Rach's agents, recipes and tuned settings do not suit it.
    by_the_standard = RachTask(
        barring_factors=STANDARD_FACTORS,
        first_attempts_only=True,
        barring_time_ms=LEAST_BARRING_MS,
        see_collisions=False,
        period_ms=LEAST_PERIOD_MS,
        notice=True,
        # Gymnasium's limit cannot follow the period. This one gives even the shortest period two minutes.
        max_episode_steps=1500,
    )
    register_task("SlottedAlohaLte-v1", by_the_standard, grid=standard_bursts, least_served=_LEAST_SERVED)
