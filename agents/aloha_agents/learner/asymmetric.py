"""An asymmetric actor-critic: the actor sees observations only, and its critics see the hidden truth.

The actor climbs the critics' gradient with respect to its action, which is far less noisy than the sampled gradient of
PPO. docs/background/learners.md describes the method, and gives its sources.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import flatdim

from aloha_agents.learner import exploration
from aloha_agents.learner.critics import Critics
from aloha_agents.learner.envs import AgentRows
from aloha_agents.learner.exploration import EDGE
from aloha_agents.learner.monitor import Tensors
from aloha_agents.learner.networks import Memory
from aloha_agents.learner.rollouts import Rollout, RolloutLearner, checked
from aloha_agents.learner.soap import Soap
from aloha_agents.policies.features import Features
from aloha_agents.recipes.recipe import AsymmetricRecipe

# The actor waits for this many rollouts, in which the critics learn enough to guide it.
_ROLLOUTS_BEFORE_ACTING = 5
# The learning rate rises over this many rollouts, also after a resumption. Then it holds for this share of the run.
_WARM_UP_ROLLOUTS, _STEADY_SHARE = 4, 1 / 3
# The reward's critic gets this many times the actor's batch, from all the steps that are kept.
_REPLAY_RATIO = 2
# The charge for the squared change of an action within an update. The critics know only of actions near the old one.
_CHANGE_COST = 0.03
_LONGEST_GRADIENT = 1.5
# The weight of the pull toward the best discrete action, at the start. It falls to 0.
_REVIVAL = 0.3


class _Samples(NamedTuple):
    """What the updates learn from, as tensors [step, row, ...]. Truths are scaled, and actions are vectors.

    Attributes:
        memories, intended: the actor's before the updates.
        taken: the actions that were played.
        returns: the targets of the future's critic.
    """

    seen: torch.Tensor
    starts: torch.Tensor
    origins: torch.Tensor
    truths: torch.Tensor
    memories: torch.Tensor
    intended: torch.Tensor
    taken: torch.Tensor
    returns: torch.Tensor
    cut_short: torch.Tensor


class AsymmetricActorCritic(RolloutLearner[AsymmetricRecipe]):
    def __init__(self, recipe: AsymmetricRecipe, rows: AgentRows, features: Features, rng: np.random.Generator) -> None:
        super().__init__(recipe, rows, features, rng)
        state_space, self._actions = rows.task.state_space(), flatdim(features.output_space())
        self._has_state = state_space is not None
        truths = features.size if state_space is None else flatdim(state_space)
        self.critics = critics = Critics(
            truths, recipe.recurrent, self._actions, not self.actor.is_continuous, recipe.gamma, recipe.critic_width
        )
        self.actor.log_noise.requires_grad_(False)  # It adapts by a rule of its own.
        # The parameters that each loss changes.
        self._parameters = {
            "actor": [one for one in (*self.actor.parameters(), *critics.guess.parameters()) if one.requires_grad],
            "reward": [*critics.of_reward.parameters()],
            "future": [*critics.of_situation.parameters(), *critics.of_action.parameters()],
        }
        self._optimizer = Soap([one for parameters in self._parameters.values() for one in parameters])
        self._amounts = exploration.exploration_amounts(rows.count, self.playing_rng)
        # Rows of (truth, action, reward). The newest overwrite the oldest.
        self._replay_parts = [truths, self._actions, 1]
        self._replay, self._replayed = torch.empty(recipe.replay_size, sum(self._replay_parts)), 0

    def tensors(self) -> Tensors:
        return {**super().tensors(), **self.critics.state_dict(prefix="critics/")}

    def look_at_truth(self, seen: np.ndarray) -> np.ndarray:
        """A task that keeps its truth to itself leaves the critics with the actor's inputs."""
        return self.rows.state() if self._has_state else seen

    def explore(self, outputs: np.ndarray, origins: np.ndarray, noise: np.ndarray, done: float) -> np.ndarray:
        if self.actor.is_continuous:
            return exploration.noisy_outputs(outputs, origins, self._amounts * noise, self.playing_rng)
        return exploration.warm_choices(outputs, self._amounts, done, self.playing_rng)

    def learn(self, rollout: Rollout, steps: int) -> dict[str, float]:
        recipe, done = self.recipe, min(steps / self.recipe.steps, 1)
        critics_are_ready = steps > _ROLLOUTS_BEFORE_ACTING * rollout.rewards.numel()
        samples = self._samples(rollout)
        if critics_are_ready and self.actor.is_continuous:
            self._adapt_noise(samples, done)

        warmth = self._replayed / rollout.rewards.numel() / _WARM_UP_ROLLOUTS
        learning_rate = recipe.learning_rate * min(warmth, 1, (1 - done) / (1 - _STEADY_SHARE) + 0.02)
        batches = self.batches(self.rows.count, recipe.batch_size // recipe.rollout_steps)
        for rows, replayed in zip(batches, self._replayed_batches(len(batches)), strict=True):
            # Layers are quicker on two axes.
            batch = _Samples(*(part.index_select(1, rows).flatten(0, 1) for part in samples))
            first_memory = tuple(part.index_select(0, rows) for part in rollout.first_memory)
            losses = {
                "actor": self._actor_loss(batch, first_memory, done, critics_are_ready),
                "reward": self.critics.of_reward.loss(*replayed),
                "future": self._future_loss(batch),
            }
            self._optimizer.step([self._gradient(name, loss) for name, loss in losses.items()], learning_rate)
        return {name: loss.item() for name, loss in losses.items()}

    @torch.no_grad()
    def _samples(self, rollout: Rollout) -> _Samples:
        critics = self.critics
        if self.actor.is_continuous:
            taken = rollout.origins[:-1] + rollout.chosen
        else:
            taken = torch.nn.functional.one_hot(rollout.chosen, self._actions).float()
        self._keep_for_replay(torch.cat([rollout.truths[:-1], taken, rollout.rewards[..., None]], dim=-1).flatten(0, 1))
        critics.truth_scaler.take_in(rollout.truths[:-1].flatten(0, 1))
        critics.reward_scaler.take_in(rollout.rewards)
        truths = critics.truth_scaler(rollout.truths)
        outputs, memories = self.actor(rollout.seen, rollout.starts, rollout.first_memory)
        intended = self._intended(outputs, rollout.origins)

        # The lambda-returns of what would follow each action if the actor then had its way. Each step's value comes
        # from the critics, and holds neither the reward's noise nor the cost of exploring.
        gamma, ended = self.recipe.gamma, rollout.starts[1:]
        returns = gamma * critics.value(truths[1:], memories[1:], intended[1:])
        # After an episode's own end, every reward is 0.
        returns[ended] = gamma / (1 - gamma) * critics.reward_scaler(torch.zeros(1))
        if not self._has_state:
            # Without the truth, the reward's critic misses what only the memory knows. This one makes up for it.
            returns += critics.reward_scaler(rollout.rewards) - critics.of_reward(truths[:-1], taken)
        estimates = critics.future(truths[:-1], memories[:-1], taken)
        # What would have followed a time limit is not seen, and teaches nothing.
        carried = gamma * self.recipe.gae_lambda * ~(ended[:-1] | rollout.cut_short[1:])
        for step in reversed(range(len(carried))):
            returns[step] += carried[step] * (returns[step + 1] - estimates[step + 1])
        known = (rollout.seen, rollout.starts, rollout.origins, truths, memories, intended)
        return _Samples._make([*(part[:-1] for part in known), taken, returns, rollout.cut_short])

    def _keep_for_replay(self, rows: torch.Tensor) -> None:
        newest = rows[-len(self._replay) :]
        self._replay[(self._replayed + torch.arange(len(newest))) % len(self._replay)] = newest
        self._replayed += len(rows)

    def _replayed_batches(self, count: int) -> Iterator[tuple[torch.Tensor, ...]]:
        """Scaled (truths, actions, rewards) of earlier steps, for each of `count` updates."""
        kept, size = min(self._replayed, len(self._replay)), _REPLAY_RATIO * self.recipe.batch_size
        places = torch.from_numpy(self.learning_rng.integers(kept, size=count * size))
        truths, actions, rewards = self._replay.index_select(0, places).split(self._replay_parts, dim=1)
        parts = self.critics.truth_scaler(truths), actions, self.critics.reward_scaler(rewards[:, 0])
        return zip(*(part.split(size) for part in parts), strict=True)

    def _intended(self, outputs: torch.Tensor, origins: torch.Tensor) -> torch.Tensor:
        """The actions without exploration. A continuous one that is clipped keeps its gradient, to lead it back."""
        if not self.actor.is_continuous:
            return outputs.softmax(dim=-1)
        wanted = origins + outputs
        return wanted + (wanted.clamp(-EDGE, EDGE) - wanted).detach()

    @torch.no_grad()
    def _adapt_noise(self, samples: _Samples, done: float) -> None:
        def value_of(actions: torch.Tensor) -> torch.Tensor:
            truths, memories = (part[-1].expand(len(actions), -1, -1) for part in (samples.truths, samples.memories))
            return self.critics.merit(truths, memories, actions)

        log_noise = self.actor.log_noise
        noise = exploration.adapted_noise(log_noise.exp(), value_of, samples.intended[-1], done, self.recipe.steps)
        log_noise.copy_(noise.log())

    def _actor_loss(self, batch: _Samples, memory: Memory, done: float, critics_are_ready: bool) -> torch.Tensor:
        recipe = self.recipe
        outputs, memories = self.actor(batch.seen, batch.starts.view(recipe.rollout_steps, -1), memory)
        intended = self._intended(outputs, batch.origins)
        loss = recipe.truth_weight * _squared_distance(self.critics.guess(memories), batch.truths)
        loss += _CHANGE_COST * _squared_distance(intended, batch.intended)
        # The critics get the memory as it was, or the actor would learn to fool them with it.
        if self.actor.is_continuous:
            loss += recipe.overshoot_cost * _squared_distance(batch.origins + outputs, intended.detach())
            if critics_are_ready:
                loss -= self.critics.merit(batch.truths, batch.memories, intended).sum()
        elif critics_are_ready:
            with torch.no_grad():
                merits = self.critics.merits_of_choices(batch.truths, batch.memories)
            loss += _choice_loss(outputs, merits, recipe.entropy * (1 - done), _REVIVAL * (1 - done))
        return loss / batch.starts.numel()

    def _future_loss(self, batch: _Samples) -> torch.Tensor:
        errors = self.critics.future(batch.truths, batch.memories, batch.taken) - batch.returns
        return (errors * ~batch.cut_short).square().mean()

    def _gradient(self, name: str, loss: torch.Tensor) -> torch.Tensor:
        """That of one loss for its own parameters: flat, and no longer than allowed."""
        gradient = torch.cat([part.ravel() for part in torch.autograd.grad(loss, self._parameters[name])])
        length = checked(gradient.norm())
        return gradient * min(_LONGEST_GRADIENT / (length + 1e-6), 1)


def _choice_loss(logits: torch.Tensor, merits: torch.Tensor, entropy_weight: float, revival: float) -> torch.Tensor:
    """Minus the expected merit and the entropy, and a pull toward the best action.

    The expectation has no gradient for an action that is never chosen. Without the pull, one that is seldom right dies
    out early, and never comes back.
    """
    log_probs = logits.log_softmax(dim=-1)
    probs, (best, best_choice) = log_probs.exp(), merits.max(dim=-1, keepdim=True)
    expected = (probs * merits).sum(dim=-1, keepdim=True)
    pull = (best - expected).detach().clamp(max=1) * log_probs.gather(-1, best_choice)
    return entropy_weight * (probs * log_probs).sum() - expected.sum() - revival * pull.sum()


def _squared_distance(one: torch.Tensor, other: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.mse_loss(one, other, reduction="sum")
