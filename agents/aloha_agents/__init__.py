"""Training, stored runs, shipped agents, and the benchmark. Only training and export import torch."""

from aloha_agents.benchmarking import benchmark, evaluate
from aloha_agents.families.nodes import LoneNodeFamily, NodeFamily
from aloha_agents.families.rach import RachFamily
from aloha_agents.families.receiver import ReceiverFamily
from aloha_agents.learner.family import register_family
from aloha_agents.loading import export_sb3, load
from aloha_agents.recipes.registry import register_recipe
from aloha_agents.training import train, train_seeds
from aloha_baselines.benchmark.agent import Agent

__all__ = ["Agent", "benchmark", "evaluate", "export_sb3", "load", "register_recipe", "train", "train_seeds"]

for _family in (ReceiverFamily(), LoneNodeFamily(), NodeFamily(), RachFamily()):
    register_family(_family)
