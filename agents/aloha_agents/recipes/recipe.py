"""The training options. Each learner has a dataclass of them, and a recipe is an instance of one."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar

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
    same_as,
)

_LONGEST_LIST = 8
# What Stable-Baselines3 calls some of the options.
OTHER_NAMES = {
    "total_timesteps": "steps",
    "n_envs": "num_envs",
    "n_steps": "rollout_steps",
    "n_epochs": "epochs",
    "ent_coef": "entropy",
    "net_arch": "hidden",
}


class _Names(Choice):
    """The names that a new run may give. A stored run may have others, so `with_values` checks them."""

    def check(self, name: str, value: object) -> object:
        return value if isinstance(value, str) else super().check(name, value)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options that every learner has.

    Attributes:
        action_spaces: the kinds of action that the learner can learn.
        many_agents: whether it is only for tasks with many agents (True), only for those with one (False), or for both.
        chosen: the names of the options that have been changed since it was a built-in or a stored recipe.
        retired: a stored run's values that are no options of its learner. The features in compat/ read some.
    """

    action_spaces: ClassVar[tuple[type, ...]] = (Box, Discrete)
    many_agents: ClassVar[bool | None] = None

    steps: int = option(
        600_000, Whole(1, 10**12), "The length of training. With many agents, a step of each one counts.", "steps"
    )
    algorithm: str = option("ppo", Choice("asymmetric", "ppo", "mappo", "sac", "dqn"), "The learner.")
    num_envs: int = option(128, Whole(1, checks.MAX_ENVS), "The environments that are played side by side.")
    episode_steps: int = option(
        0,
        Whole(0, 10**9),
        "The length of a training episode, or 0 for the task's own. Short ones give more first steps to learn from.",
        "steps",
    )
    stagger: bool = option(
        True, Boolean(), "Whether to cut the first episodes at even times, so that a rollout holds every stage of one."
    )
    rollout_steps: int = option(10, Whole(1, 10**5), "The steps of each environment between two updates.")
    batch_size: int = option(320, Whole(2, 10**7), "The samples in a gradient step.")
    epochs: int = option(1, Whole(1, 1000), "The passes over a rollout, or SAC's and DQN's gradient steps after one.")
    learning_rate: float = option(3e-3, Number(1e-9, 1), "The learning rate at the start. It falls to 0.")
    gamma: float = option(0.7, Number(0, 1), "The discount for each step.")
    hidden: tuple[int, ...] = option(
        (64, 64), ListOf(Whole(1, 2048), 0, _LONGEST_LIST), "The widths of the network's hidden layers."
    )
    activation: str = option("relu", Choice("tanh", "relu", "silu"), "The activation of the hidden layers.")
    features: str = option(
        "plain",
        _Names("plain", "general", "history", "fading"),
        "What the network sees, and how its output becomes an action.",
    )
    window: int = option(1, Whole(1, 1000), "How many of the last observations the network sees.")
    relative: bool = option(True, Boolean(), "Whether an output changes the last action, and does not replace it.")
    overshoot_cost: float = option(
        0.01, Number(0, 10), "The charge in training for outputs far outside the actions' range, where all act alike."
    )
    memory: tuple[float, ...] = option(
        (), ListOf(Number(0, 1), 0, _LONGEST_LIST), "The decays of the running averages that hand-made features keep."
    )
    periods: tuple[int, ...] = option(
        (),
        ListOf(Whole(1, 255), 0, _LONGEST_LIST),
        "The periods at which hand-made features look back. They offer the frames in which a schedule can form.",
        "slots",
    )
    cycles: int = option(1, Whole(1, 255), "How many of each period they look back.")
    shaping: str = option(
        "scaled",
        _Names("scaled", "relative", "none", "turns", "team", "contribution"),
        "The reward in training. Scores always use the task's own.",
    )
    collision_cost: float = option(
        0.0,
        Number(0, 1000),
        "The turns shaping's charge for a collision. Too low, and a crowd never settles; too high, and nodes give up.",
    )
    checkpoint_seconds: float = option(15.0, Number(0, 1e9), "The time between two checkpoints.", "s")
    chosen: frozenset[str] = field(default=frozenset(), compare=False, metadata=NOT_AN_OPTION)
    retired: OptionValues = field(default_factory=dict, compare=False, metadata=NOT_AN_OPTION)

    def __post_init__(self) -> None:
        check_options(self)
        if self.memory_width and not self.hidden:
            raise InputError(f"recurrent={self.memory_width} needs a hidden layer before it")

    @property
    def memory_width(self) -> int:
        """The width of the network's LSTM, or 0 if it has none."""
        return getattr(self, "recurrent", 0)

    def values(self) -> dict[str, Any]:
        """The value of each of its learner's options, by its name."""
        return {name: getattr(self, name) for name in declared_options(self)}

    def with_values(self, given: OptionValues) -> "Recipe":
        """The recipe with other values. Another `algorithm` keeps those of the options that both learners have."""
        check_names(given)
        learner = LEARNERS[checks.choice("algorithm", given.get("algorithm", self.algorithm), LEARNERS)]
        before, declared = self.values(), declared_options(learner)
        for name, value in given.items():
            if name not in declared:
                owners = [algorithm for algorithm, other in LEARNERS.items() if name in declared_options(other)]
                raise InputError(
                    f"{name} is an option of {' and '.join(owners)}, but the learner is {learner.algorithm}: "
                    "leave it out, or name another recipe with --recipe"
                )
            if isinstance(declared[name].values, _Names) and value != before[name]:
                checks.choice(name, value, declared[name].values.names)
        kept = {name: value for name, value in before.items() if name in declared}
        recipe = learner(**kept | dict(given), retired=self.retired)
        changed = {name for name in given if getattr(recipe, name) != before.get(name)}
        return dataclasses.replace(recipe, chosen=self.chosen | changed)

    def declared_options(self) -> dict[str, Option]:
        """Each option's declaration, with this recipe's value as its default."""
        return {
            name: dataclasses.replace(one, default=getattr(self, name)) for name, one in declared_options(self).items()
        }


@dataclass(frozen=True, kw_only=True)
class PpoRecipe(Recipe):
    """Proximal policy optimisation."""

    rollout_steps: int = same_as(Recipe, "rollout_steps", default=20)
    batch_size: int = same_as(Recipe, "batch_size", default=640)
    epochs: int = same_as(Recipe, "epochs", default=3)
    gae_lambda: float = option(0.8, Number(0, 1), "The lambda of the returns that a critic learns.")
    entropy: float = option(0.01, Number(0, 10), "The weight of the entropy bonus. Except in SAC, it falls to 0.")
    initial_noise: float = option(1.0, Number(1e-3, 100), "The standard deviation of continuous outputs at the start.")
    final_noise: float = option(
        0.1, Number(1e-3, 100), "The limit on PPO's noise at the end. For DQN, the last chance of a random action."
    )
    recurrent: int = option(0, Whole(0, 2048), "The width of an LSTM after the hidden layers, or 0 for none.")
    truth_weight: float = option(
        0.0, Number(0, 1000), "The weight of the LSTM's loss for guessing the hidden truth. Nothing acts on the guess."
    )
    truth_cost: float = option(
        0.0, Number(0, 1000), "The charge in training for the error of that guess, which makes probing pay."
    )


@dataclass(frozen=True, kw_only=True)
class MappoRecipe(PpoRecipe):
    """PPO whose critic also reads the task's `state()`."""

    many_agents = True
    algorithm: str = same_as(Recipe, "algorithm", default="mappo")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.recurrent:
            raise InputError(f"algorithm='mappo' has no LSTM, got recurrent={self.recurrent}: give 0, and use a window")


@dataclass(frozen=True, kw_only=True)
class AsymmetricRecipe(Recipe):
    """An actor with an LSTM, which climbs critics that read the task's `state()`."""

    many_agents = False
    steps: int = same_as(Recipe, "steps", default=180_000)
    epochs: int = same_as(Recipe, "epochs", default=3)
    algorithm: str = same_as(Recipe, "algorithm", default="asymmetric")
    learning_rate: float = same_as(Recipe, "learning_rate", default=5e-3)
    hidden: tuple[int, ...] = same_as(Recipe, "hidden", default=(32, 32))
    activation: str = same_as(Recipe, "activation", default="silu")
    features: str = same_as(Recipe, "features", default="general")
    overshoot_cost: float = same_as(Recipe, "overshoot_cost", default=0.3)
    gae_lambda: float = same_as(PpoRecipe, "gae_lambda", default=0.7)
    entropy: float = same_as(PpoRecipe, "entropy", default=0.1)
    initial_noise: float = same_as(PpoRecipe, "initial_noise", default=0.5)
    recurrent: int = same_as(PpoRecipe, "recurrent", default=32)
    truth_weight: float = same_as(PpoRecipe, "truth_weight", default=0.08)
    critic_width: int = option(32, Whole(1, 2048), "The width of the hidden layers of the critics that read the truth.")
    replay_size: int = option(40_000, Whole(1000, 10**7), "The steps in the replay buffer.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.recurrent and self.features == "general" and self.gamma < 1):
            raise InputError(
                "algorithm='asymmetric' needs recurrent above 0, features='general' and gamma under 1, "
                f"got {self.recurrent}, {self.features!r} and {self.gamma:g}. Name another recipe with --recipe"
            )


@dataclass(frozen=True, kw_only=True)
class SacRecipe(Recipe):
    """Stable-Baselines3's soft actor-critic."""

    action_spaces = (Box,)
    steps: int = same_as(Recipe, "steps", default=150_000)
    algorithm: str = same_as(Recipe, "algorithm", default="sac")
    num_envs: int = same_as(Recipe, "num_envs", default=32)
    rollout_steps: int = same_as(Recipe, "rollout_steps", default=1)
    batch_size: int = same_as(Recipe, "batch_size", default=256)
    learning_rate: float = same_as(Recipe, "learning_rate", default=2e-3)
    entropy: float = same_as(PpoRecipe, "entropy", default=0.01)
    replay_size: int = same_as(AsymmetricRecipe, "replay_size", default=200_000)


@dataclass(frozen=True, kw_only=True)
class DqnRecipe(Recipe):
    """Stable-Baselines3's deep Q-network."""

    action_spaces = (Discrete,)
    steps: int = same_as(Recipe, "steps", default=400_000)
    algorithm: str = same_as(Recipe, "algorithm", default="dqn")
    num_envs: int = same_as(Recipe, "num_envs", default=64)
    rollout_steps: int = same_as(Recipe, "rollout_steps", default=1)
    batch_size: int = same_as(Recipe, "batch_size", default=256)
    learning_rate: float = same_as(Recipe, "learning_rate", default=1.5e-3)
    hidden: tuple[int, ...] = same_as(Recipe, "hidden", default=(128, 128))
    features: str = same_as(Recipe, "features", default="general")
    window: int = same_as(Recipe, "window", default=4)
    final_noise: float = same_as(PpoRecipe, "final_noise", default=0.05)
    replay_size: int = same_as(AsymmetricRecipe, "replay_size", default=200_000)


LEARNERS: dict[str, type[Recipe]] = {
    learner.algorithm: learner for learner in (PpoRecipe, MappoRecipe, AsymmetricRecipe, SacRecipe, DqnRecipe)
}


def stored_recipe(values: OptionValues) -> Recipe:
    """The recipe of a run of any release."""
    learner = LEARNERS[checks.choice("algorithm", values["algorithm"], LEARNERS)]
    own = {name: value for name, value in values.items() if name in declared_options(learner)}
    return learner(**own, retired={name: value for name, value in values.items() if name not in own})


def training_options() -> dict[str, Option]:
    """The declarations of all learners' options."""
    found: dict[str, Option] = {}
    for learner in LEARNERS.values():
        found |= {name: one for name, one in declared_options(learner).items() if name not in found}
    return found


def check_names(given: OptionValues, others: tuple[str, ...] = ()) -> None:
    """Refuse a name that is neither a training option nor one of the `others`."""
    known = [*others, *training_options()]
    for name in given:
        if name in OTHER_NAMES and name not in known:
            raise InputError(f"unknown option {name!r}: did you mean {OTHER_NAMES[name]!r}? That is its name here")
        checks.choice("option" if others else "training option", name, known)
