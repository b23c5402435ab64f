"""The tasks in which the receiver sets the threshold mu and the transmission probabilities q of a whole network."""

from collections.abc import Sequence

from aloha_env.core.registry import MAIN_TASK, register_task
from aloha_env.families.receiver.channels import RandomChannels
from aloha_env.families.receiver.rewards import DeliveredLessDelay, FairSumRate
from aloha_env.families.receiver.scenarios import DriftingNetworks, TwoGroups
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.options import OptionValues


def _grid(counts: Sequence[int], snrs_db: Sequence[int]) -> list[OptionValues]:
    return [{"num_nodes": count, "snr_db": snr_db} for count in counts for snr_db in snrs_db]


def register_receiver_tasks() -> None:
    """Each starts from a bare task and not from an id, so that none inherits another's tuning or recipes."""
    bare = ReceiverTask()
    wide_grid = _grid((20, 63, 200), (-10, 0, 5, 15, 30))
    register_task(MAIN_TASK, bare, grid=wide_grid)
    register_task("SlottedAlohaPaper-v0", bare, num_nodes=50, snr_db=10.0, cutoff_phase=0)
    register_task("SlottedAlohaDrift-v0", bare, scenario=DriftingNetworks(), grid=wide_grid)
    register_task(
        "SlottedAlohaFair-v0",
        bare,
        num_nodes=50,
        snr_db=20.0,
        reward=FairSumRate(),
        cutoff_phase=4,
        min_backoff_ratio=1e-4,
        slots_per_step=1000,
    )
    register_task(
        "SlottedAlohaGroups-v0", bare, scenario=TwoGroups(), cutoff_phase=0, grid=_grid((50,), (0, 5, 10, 15, 20))
    )
    register_task("SlottedAlohaSIC-v0", bare, receiver="sic", grid=wide_grid)
    register_task(
        "SlottedAlohaTraffic-v0",
        bare,
        num_nodes_range=(200, 1000),
        snr_db_range=(5, 25),
        load_range=(0.05, 0.3),
        num_bursts=2,
        reward=DeliveredLessDelay(),
        grid=_grid((200, 450, 1000), (5, 15, 25)),
    )
    register_task("SlottedAlohaCounts-v0", bare, scenario=DriftingNetworks(), feedback="counts", grid=wide_grid)
    # Unpenalised, a high threshold would serve only the nodes that are strong or in a lasting good fade.
    register_task("SlottedAlohaChannel-v1", bare, scenario=RandomChannels(), reward=FairSumRate(), grid=wide_grid)
