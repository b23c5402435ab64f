"""The critics of the asymmetric actor-critic, which exist in training only.

A critic takes an action as a vector. A continuous one is its place in the Box, in units of the actor's output and from
the Box's middle. A discrete one is a probability for each choice, so that a policy's value is an exact expectation.
"""

import torch

from aloha_agents.learner.networks import Scaler

# A unit of scaled reward is this many mean deviations.
_SPREADS_IN_A_UNIT = 2.0
# The reward's critic stretches outputs beyond about this size exponentially, up to a limit.
_LINEAR_REACH, _LARGEST_OUTPUT = 5.0, 50.0
# The scale of a situation's value, as a share of a reward of 1 in every later step.
_SITUATION_SCALE = 0.3


class RewardScaler(torch.nn.Module):
    """Brings rewards to a scale of about 1, in a way that a few disasters do not sway.

    With a standard deviation, they would make all other differences look small. Exploration would then widen, and
    meet more of them.
    """

    rollouts: torch.Tensor
    centre: torch.Tensor
    log_spread: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("rollouts", "centre", "log_spread"):
            self.register_buffer(name, torch.zeros(()))

    def take_in(self, rewards: torch.Tensor) -> None:
        """Average a rollout's median, and the logarithm of its mean distance from that, with the earlier ones."""
        centre = rewards.median()
        spread = (rewards - centre).abs().mean()
        if spread > 0:
            self.rollouts += 1
            self.centre += (centre - self.centre) / self.rollouts
            self.log_spread += (spread.log() - self.log_spread) / self.rollouts

    def forward(self, rewards: torch.Tensor) -> torch.Tensor:
        return (rewards - self.centre) / (_SPREADS_IN_A_UNIT * self.log_spread.exp())


def _network(inputs: int, outputs: int, width: int, depth: int) -> torch.nn.Module:
    network = torch.nn.Sequential()
    for size in [inputs, *[width] * (depth - 1)]:
        network.extend([torch.nn.Linear(size, width), torch.nn.SiLU()])
    last = torch.nn.Linear(width, outputs)
    last.weight.data *= 0.1  # Its first values are then near 0.
    return network.append(last)


class Critic(torch.nn.Module):
    """Values actions [..., action] in situations [..., column]."""

    def __init__(self, columns: int, actions: int, discrete: bool, width: int, depth: int) -> None:
        super().__init__()
        self._discrete = discrete
        inputs, outputs = (columns, actions) if discrete else (columns + actions, 1)
        self.layers = _network(inputs, outputs, width, depth)

    def forward(self, situations: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        return self._of_actions(self.stretched(self._outputs(situations, actions)), actions)

    def of_choices(self, situations: torch.Tensor) -> torch.Tensor:
        """The value of every discrete action, shape [..., action]."""
        return self.stretched(self.layers(situations))

    def stretched(self, outputs: torch.Tensor) -> torch.Tensor:
        return outputs

    def _outputs(self, situations: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """[..., output]: one for each discrete choice, or just one for a continuous action."""
        if self._discrete:
            return self.layers(situations)
        return self.layers(torch.cat([situations, actions / 2], dim=-1))

    def _of_actions(self, values: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        if self._discrete:
            return (values * actions).sum(dim=-1)
        return values[..., 0]


class RewardCritic(Critic):
    """Predicts mean rewards of very unequal size, and is precise where they are small.

    Its outputs are stretched by sinh. Compressing the rewards instead would undervalue rare large ones.
    """

    def stretched(self, outputs: torch.Tensor) -> torch.Tensor:
        return _LINEAR_REACH * torch.sinh(outputs.clamp(-_LARGEST_OUTPUT, _LARGEST_OUTPUT) / _LINEAR_REACH)

    def loss(self, situations: torch.Tensor, taken: torch.Tensor, rewards: torch.Tensor) -> torch.Tensor:
        """The squared error, each over the slope of the stretch. Its gradient is 0 where the mean reward is right."""
        outputs = self._of_actions(self._outputs(situations, taken), taken)
        angles = outputs.detach() / _LINEAR_REACH
        errors = rewards / torch.cosh(angles) - _LINEAR_REACH * torch.tanh(angles)
        return (outputs - (outputs.detach() + errors)).square().mean()


class Critics(torch.nn.Module):
    """Everything that reads or guesses the truth. An action's value is its reward plus the discounted later ones.

    Attributes:
        of_reward: a step's reward, from the truth and the action. No policy changes this, so all steps teach it.
        of_situation: the later rewards, whatever the action. They depend on what the actor believes, so it also reads
            the actor's memory.
        of_action: what the action adds to those. It is a network of its own, since it is small beside them.
        guess: the truth, from the actor's memory. Nothing acts on it, but its error teaches the memory what to keep.
    """

    def __init__(self, truths: int, memory: int, actions: int, discrete: bool, gamma: float, width: int) -> None:
        super().__init__()
        self._situation_scale = _SITUATION_SCALE * gamma / (1 - gamma)
        self.truth_scaler, self.reward_scaler = Scaler(truths), RewardScaler()
        self.of_reward = RewardCritic(truths, actions, discrete, width, depth=3)
        self.of_situation = _network(truths + memory, 1, width, depth=2)
        self.of_action = Critic(truths + memory, actions, discrete, width, depth=2)
        self.guess = torch.nn.Linear(memory, truths)

    def future(self, truths: torch.Tensor, memories: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """The discounted rewards after the step."""
        situations = torch.cat([truths, memories], dim=-1)
        return self._situation_scale * self.of_situation(situations)[..., 0] + self.of_action(situations, actions)

    def value(self, truths: torch.Tensor, memories: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        return self.of_reward(truths, actions) + self.future(truths, memories, actions)

    def merit(self, truths: torch.Tensor, memories: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """The part of the value that depends on the action."""
        return self.of_reward(truths, actions) + self.of_action(torch.cat([truths, memories], dim=-1), actions)

    def merits_of_choices(self, truths: torch.Tensor, memories: torch.Tensor) -> torch.Tensor:
        """The `merit` of every discrete action, shape [..., action]."""
        return self.of_reward.of_choices(truths) + self.of_action.of_choices(torch.cat([truths, memories], dim=-1))
