"""The base classes for controllers of your own."""

from aloha_baselines.families.nodes.controller import NodeController
from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.policy import Controller, Policy, State, ViewController
from aloha_env.families.nodes.view import NodeView
from aloha_env.families.receiver.view import ReceiverView

__all__ = [
    "Controller",
    "NodeController",
    "NodeView",
    "Policy",
    "PublicView",
    "ReceiverView",
    "SettingController",
    "State",
    "ViewController",
]


PublicView = ReceiverView
