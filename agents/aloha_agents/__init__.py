"""Training, stored runs, shipped agents, and the benchmark. Only training and export import torch."""

from aloha_agents.benchmarking import benchmark
from aloha_agents.evaluation import evaluate
from aloha_agents.external.agent import Agent
from aloha_agents.families.nodes.registration import register_node_training
from aloha_agents.families.rach.registration import register_rach_training
from aloha_agents.families.receiver.registration import register_receiver_training
from aloha_agents.loading import export_sb3, load
from aloha_agents.recipes.registry import register_recipe
from aloha_agents.training import train, train_seeds

__all__ = ["Agent", "benchmark", "evaluate", "export_sb3", "load", "register_recipe", "train", "train_seeds"]

register_receiver_training()
register_node_training()
register_rach_training()
