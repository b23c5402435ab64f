"""Slotted Aloha with capture under Rayleigh fading: a simulator, its theory, and Gymnasium environments.

Importing the package registers the environments.
"""

from typing import TYPE_CHECKING, Unpack

from aloha_env import theory
from aloha_env.checks import InputError
from aloha_env.core.registry import register_task
from aloha_env.families.receiver.channels import PlacedNetworks
from aloha_env.network import Burst, Network, Timeline
from aloha_env.option_types import RenderOptions, VectorOptions
from aloha_env.recommendation import BestSetting, best_setting
from aloha_env.simulation import SimulationResult, TrafficResult, simulate
from aloha_env.tasks import NODE_TASK
from aloha_env.units import doppler_correlation
from aloha_env.vector import AlohaVectorEnv

if TYPE_CHECKING:
    from aloha_env.parallel import AlohaParallelEnv

__version__ = "0.3.0"
__all__ = [
    "BestSetting",
    "Burst",
    "Network",
    "PlacedNetworks",
    "SimulationResult",
    "Timeline",
    "TrafficResult",
    "array_env",
    "best_setting",
    "doppler_correlation",
    "parallel_env",
    "register_task",
    "simulate",
    "theory",
]


def parallel_env(task: str = NODE_TASK, **options: Unpack[RenderOptions]) -> "AlohaParallelEnv":
    """Make a PettingZoo environment of a task with many agents, which are called node_0, node_1 and so on.

    `task` is an id or "module:Id", and `options` are `render_mode` and the task's options.

    Example:
        >>> env = parallel_env(num_nodes=3)
        >>> observations, infos = env.reset(seed=0)
        >>> observations, rewards, terminations, truncations, infos = env.step({"node_0": 1, "node_1": 0, "node_2": 0})
        >>> list(rewards)
        ['node_0', 'node_1', 'node_2']
    """
    from aloha_env.parallel import AlohaParallelEnv  # Only this environment needs PettingZoo.

    return AlohaParallelEnv(task=task, **options)


def array_env(num_envs: int, task: str = NODE_TASK, **options: Unpack[VectorOptions]) -> AlohaVectorEnv:
    """Make a VectorEnv of a task with many agents, on arrays [env, agent, ...]. It is far faster than `parallel_env`.

    `options` are `autoreset_mode`, `render_mode`, `team_reward` and the task's options. With `team_reward=True` there
    is one reward for each environment, which Gymnasium's `RecordEpisodeStatistics` needs.

    Example:
        >>> envs = array_env(8, num_nodes=3)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape, info["present"].shape
        ((8, 3, 4), (8, 3))
    """
    envs = AlohaVectorEnv(num_envs, task, **options)
    if not envs.task.agent_shape:
        raise InputError(f"{envs.task_id} has one agent: make it with gymnasium.make_vec")
    return envs
