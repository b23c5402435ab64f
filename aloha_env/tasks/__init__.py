"""Tasks as data: their parts, and the registry of their ids."""

from aloha_env.tasks.setting import TASKS

__all__ = ["TASKS"]
