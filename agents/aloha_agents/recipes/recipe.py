"""The training options, and a recipe, which has a value for each."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

from gymnasium.spaces import Box, Discrete

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.options import (
    NOT_AN_OPTION,
    Boolean,
    Choice,
    ListOf,
    Number,
    Option,
    OptionValues,
    Whole,
    check_options,
    declared_options,
    option,
)

Part = TypeVar("Part")


class Algorithm(NamedTuple):
    """What a plan must know of an algorithm, without importing torch.

    Attributes:
        action_spaces: the kinds of action that it can learn.
        replays: whether it has a replay buffer.
        ignores: the training options that have no effect on it.
        many_agents: whether it is only for tasks with many agents (True), only for those with one (False), or for both.
        reads_state: whether its critics read the task's `state()`. Its actor is then exported as PPO's.
        overshoot_in_loss: whether `overshoot_cost` is part of its loss, and not of the reward.
    """

    action_spaces: tuple[type, ...]
    replays: bool
    ignores: tuple[str, ...]
    many_agents: bool | None = None
    reads_state: bool = False
    overshoot_in_loss: bool = False


ALGORITHMS = {
    "ppo": Algorithm((Box, Discrete), replays=False, ignores=("replay_size",)),
    "sac": Algorithm((Box,), replays=True, ignores=("gae_lambda", "initial_noise", "final_noise")),
    "dqn": Algorithm((Discrete,), replays=True, ignores=("gae_lambda", "initial_noise", "entropy")),
    "asymmetric": Algorithm(
        (Box, Discrete),
        replays=True,
        ignores=("final_noise", "truth_cost"),
        many_agents=False,
        reads_state=True,
        overshoot_in_loss=True,
    ),
    "mappo": Algorithm((Box, Discrete), replays=False, ignores=("replay_size",), many_agents=True, reads_state=True),
}
# These grow as features and shapings are registered.
FEATURE_NAMES, SHAPING_NAMES = Choice("general"), Choice()
LONGEST_LIST = 8
PART_TYPES: list[type] = []
# What Stable-Baselines3 calls some of the options.
OTHER_NAMES = {
    "total_timesteps": "steps",
    "n_envs": "num_envs",
    "n_steps": "rollout_steps",
    "n_epochs": "epochs",
    "ent_coef": "entropy",
    "net_arch": "hidden",
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to train. Its fields are the options that every family shares, and `parts` holds each family's own."""

    steps: int = option(
        2_800_000, Whole(1, 10**12), "The length of training. With many agents, a step of each one counts.", "steps"
    )
    algorithm: str = option("ppo", Choice(*ALGORITHMS), "The learning algorithm.")
    num_envs: int = option(128, Whole(1, checks.MAX_ENVS), "The environments that are played side by side.")
    episode_steps: int = option(
        50,
        Whole(0, 10**9),
        "The length of a training episode, or 0 for the task's own. Short ones give more first steps to learn from.",
        "steps",
    )
    episode_packets: int = option(
        0,
        Whole(0, 10**15),
        "The packets after which a training episode is cut, on average, or 0 for never. Busy steps cost the most.",
    )
    stagger: bool = option(
        False, Boolean(), "Whether to cut the first episodes at even times, so that a rollout holds every stage of one."
    )
    rollout_steps: int = option(50, Whole(1, 10**5), "The steps of each environment between two updates.")
    batch_size: int = option(1600, Whole(2, 10**7), "The samples in a gradient step.")
    epochs: int = option(3, Whole(1, 1000), "The passes over a rollout, or SAC's and DQN's gradient steps after one.")
    replay_size: int = option(200_000, Whole(1000, 10**7), "The steps in the replay buffer. PPO has none.")
    learning_rate: float = option(1.5e-3, Number(1e-9, 1), "The learning rate at the start. It falls linearly to 0.")
    gamma: float = option(0.4, Number(0, 1), "The discount for each step.")
    gae_lambda: float = option(0.8, Number(0, 1), "The lambda of the returns that a critic learns.")
    entropy: float = option(0.0, Number(0, 10), "The weight of the entropy bonus. Except in SAC, it falls to 0.")
    initial_noise: float = option(0.6, Number(1e-3, 100), "The standard deviation of continuous outputs at the start.")
    final_noise: float = option(
        0.15, Number(1e-3, 100), "The limit on PPO's noise at the end. For DQN, the last chance of a random action."
    )
    hidden: tuple[int, ...] = option(
        (64, 64), ListOf(Whole(1, 2048), 0, LONGEST_LIST), "The widths of the network's hidden layers."
    )
    activation: str = option("relu", Choice("tanh", "relu", "silu"), "The activation of the hidden layers.")
    recurrent: int = option(0, Whole(0, 2048), "The width of an LSTM after the hidden layers, or 0 for none.")
    truth_weight: float = option(
        0.0, Number(0, 1000), "The weight of the LSTM's loss for guessing the hidden truth. Nothing acts on the guess."
    )
    truth_cost: float = option(
        0.0, Number(0, 1000), "The charge in training for the error of that guess, which makes probing pay."
    )
    features: str = option("general", FEATURE_NAMES, "What the network sees, and how its output becomes an action.")
    window: int = option(1, Whole(1, 1000), "How many of the last observations the network sees.")
    memory: tuple[float, ...] = option(
        (), ListOf(Number(0, 1), 0, LONGEST_LIST), "The decays of the running averages that hand-made features keep."
    )
    relative: bool = option(True, Boolean(), "Whether an output changes the recent action, and does not replace it.")
    overshoot_cost: float = option(
        0.01, Number(0, 10), "The charge in training for outputs far outside the actions' range, where all act alike."
    )
    shaping: str = option("relative", SHAPING_NAMES, "The reward in training. Scores always use the task's own.")
    checkpoint_seconds: float = option(15.0, Number(0, 1e9), "The time between two checkpoints.", "s")
    parts: tuple[object, ...] = field(default=(), metadata=NOT_AN_OPTION)
    # The names of the options that have been changed since it was a built-in or a stored recipe.
    chosen: frozenset[str] = field(default=frozenset(), compare=False, metadata=NOT_AN_OPTION)

    def __post_init__(self) -> None:
        check_options(self)
        if self.recurrent and (self.algorithm not in ("ppo", "asymmetric") or not self.hidden):
            raise InputError(
                f"recurrent={self.recurrent} needs algorithm='ppo' or 'asymmetric', and a hidden layer; "
                "else use a window"
            )
        if self.algorithm == "asymmetric" and not (self.recurrent and self.features == "general" and self.gamma < 1):
            raise InputError(
                "algorithm='asymmetric' needs recurrent above 0, features='general' and gamma under 1, "
                f"got {self.recurrent}, {self.features!r} and {self.gamma:g}. Name another recipe with --recipe"
            )

    @classmethod
    def from_values(cls, values: OptionValues) -> Self:
        """The recipe with these values, and with the defaults of all other options."""
        check_names(values)

        def values_for(owner: type) -> dict[str, Any]:
            return {name: values[name] for name in declared_options(owner) if name in values}

        return cls(**values_for(cls), parts=tuple(kind(**values_for(kind)) for kind in PART_TYPES))

    def values(self) -> dict[str, Any]:
        """The value of every training option, by its name."""
        owners = [self, *(self.part(kind) for kind in PART_TYPES)]
        return {name: getattr(owner, name) for owner in owners for name in declared_options(owner)}

    def with_values(self, values: OptionValues) -> Self:
        before = self.values()
        recipe = self.from_values({**before, **values})
        changed = {name for name, value in recipe.values().items() if value != before[name]}
        return dataclasses.replace(recipe, chosen=self.chosen | changed)

    def part(self, kind: type[Part]) -> Part:
        """A family's own options, given the class that declares them."""
        for part in self.parts:
            if isinstance(part, kind):
                return part
        return kind()  # That family was registered after this recipe.

    def declared_options(self) -> dict[str, Option]:
        """Each option's declaration, with this recipe's value as its default."""
        values = self.values()
        return {name: dataclasses.replace(one, default=values[name]) for name, one in training_options().items()}


def training_options() -> dict[str, Option]:
    """The declarations of all training options, the families' own last."""
    return {name: one for owner in (Recipe, *PART_TYPES) for name, one in declared_options(owner).items()}


def family_option_names() -> list[str]:
    return [name for kind in PART_TYPES for name in declared_options(kind)]


def check_names(given: OptionValues, others: tuple[str, ...] = ()) -> None:
    """Refuse a name that is neither a training option nor one of the `others`."""
    known = [*others, *training_options()]
    for name in given:
        if name in OTHER_NAMES and name not in known:
            raise InputError(f"unknown option {name!r}: did you mean {OTHER_NAMES[name]!r}? That is its name here")
        checks.choice("option" if others else "training option", name, known)
