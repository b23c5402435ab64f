"""Proximal policy optimisation (PPO), for one policy that all agents share. Its critic may read the hidden truth."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from aloha_agents.learner.envs import AgentRows
from aloha_agents.learner.family import TRUTH_COUNT
from aloha_agents.learner.monitor import Tensors
from aloha_agents.learner.networks import Memory, Scaler, critic_names, layers, linear_tensors
from aloha_agents.learner.rollouts import Rollout, RolloutLearner, checked
from aloha_agents.policies.features import Features
from aloha_agents.policies.trained import sampled_choices
from aloha_agents.recipes.recipe import MappoRecipe, PpoRecipe

# Stable-Baselines3's defaults.
_CLIP, _VALUE_WEIGHT, _LONGEST_GRADIENT = 0.2, 0.5, 0.5


class _Samples(NamedTuple):
    """What the updates learn from, as tensors [step, row, ...]. A batch may have those two axes as one."""

    seen: torch.Tensor
    starts: torch.Tensor
    truths: torch.Tensor
    present: torch.Tensor
    chosen: torch.Tensor
    log_probs: torch.Tensor
    advantages: torch.Tensor
    returns: torch.Tensor


class Ppo(RolloutLearner[PpoRecipe]):
    """The critic reads the actor's inputs, or its LSTM's memory. A central critic reads the truth beside the inputs."""

    def __init__(self, recipe: PpoRecipe, rows: AgentRows, features: Features, rng: np.random.Generator) -> None:
        super().__init__(recipe, rows, features, rng)
        self.is_central = isinstance(recipe, MappoRecipe)
        truths = rows.critic_inputs().shape[1] if self.is_central else 0
        widths = [recipe.recurrent] * 2 if recipe.recurrent else [features.size + truths, *recipe.hidden]
        self.critic = layers([*widths, 1], recipe.activation, output_gain=1.0)
        # The families with hand-made features give their critics inputs of a size near 1.
        self.scaler = Scaler(truths) if self.is_central and not features.hand_made else None
        self.guess = nn.Linear(recipe.recurrent, TRUTH_COUNT) if recipe.recurrent else None
        networks = nn.ModuleList(one for one in (self.actor, self.guess, self.critic) if one is not None)
        self.optimizer = torch.optim.Adam(networks.parameters(), eps=1e-5, fused=True)
        # A central critic's gradient is not clipped with the actor's, where it would shorten the actor's steps.
        self._clipped = [*(self.actor if self.is_central else networks).parameters()]
        if self.actor.is_continuous:
            self.overshoot_cost_in_reward = recipe.overshoot_cost

    def tensors(self) -> Tensors:
        tensors = dict(super().tensors())
        if self.is_central:
            tensors |= self.critic.state_dict(prefix="critic/")
        else:
            names = critic_names(self.recipe)
            tensors |= {f"network/{names[name]}": one for name, one in linear_tensors([*self.critic]).items()}
        if self.scaler is not None:
            tensors |= self.scaler.state_dict(prefix="scaler/")
        if self.guess is not None:
            tensors |= self.guess.state_dict(prefix="network/truth_net.")
        return tensors

    def look_at_truth(self, seen: np.ndarray) -> np.ndarray:
        return self.rows.critic_inputs() if self.is_central else self.rows.truths_to_guess()

    def explore(self, outputs: np.ndarray, origins: np.ndarray, noise: np.ndarray, done: float) -> np.ndarray:
        if self.actor.is_continuous:
            return outputs + noise * self.playing_rng.standard_normal(outputs.shape, np.float32)
        return sampled_choices(outputs, self.playing_rng)

    def learn(self, rollout: Rollout, steps: int) -> dict[str, float]:
        recipe, remaining = self.recipe, max(1 - (steps - rollout.rewards.numel()) / self.recipe.steps, 0)
        self.optimizer.param_groups[0]["lr"] = recipe.learning_rate * remaining
        samples, losses = self._samples(rollout), {}
        for batch, memory in self._batches_of(samples, rollout.first_memory):
            if not batch.present.any():
                continue
            parts = self._losses(batch, memory, remaining)
            losses = {name: checked(loss) for name, loss in parts.items()}
            self.optimizer.zero_grad()
            sum(parts.values(), torch.zeros(())).backward()
            nn.utils.clip_grad_norm_(self._clipped, _LONGEST_GRADIENT, foreach=True)
            self.optimizer.step()
        # Left alone, the noise falls too slowly for the last percent. So it is capped on a geometric schedule.
        ceiling = remaining * math.log(recipe.initial_noise) + (1 - remaining) * math.log(recipe.final_noise)
        self.actor.log_noise.data.clamp_(max=ceiling)
        return losses

    def _batches_of(self, samples: _Samples, memory: Memory) -> Iterator[tuple[_Samples, Memory]]:
        """With an LSTM, a batch holds whole rows with their first memory. Without one, it holds any steps."""
        if memory:
            for rows in self.batches(self.rows.count, self.recipe.batch_size // self.recipe.rollout_steps):
                yield _Samples(*(part[:, rows] for part in samples)), tuple(part[rows] for part in memory)
            return
        present, flat = samples.present.ravel().nonzero()[:, 0], [part.flatten(0, 1) for part in samples]
        for chosen in self.batches(len(present), self.recipe.batch_size):
            steps = present[chosen]
            yield _Samples(*(part.index_select(0, steps) for part in flat)), ()

    @torch.no_grad()
    def _samples(self, rollout: Rollout) -> _Samples:
        """The rollout with its advantages, by generalised advantage estimation."""
        recipe, truths, rewards, goes_on = self.recipe, rollout.truths, rollout.rewards.clone(), ~rollout.starts[1:]
        if self.scaler is not None:
            self.scaler.take_in(truths[:-1].flatten(0, 1))
            truths = self.scaler(truths)
        summaries = self.actor(rollout.seen, rollout.starts, rollout.first_memory)[1] if self.guess else rollout.seen
        values = self._values(summaries, truths)
        if self.guess is not None and truths.numel():
            # An action is charged for what it left unknown, so that a probe pays at once and not many steps later.
            rewards -= recipe.truth_cost * (self.guess(summaries) - truths).abs().sum(dim=-1)[1:] * goes_on
        # What would have followed a time limit is not seen, so the value of the step before stands in.
        following = values[1:] * goes_on + values[:-1] * rollout.cut_short
        advantages = rewards + recipe.gamma * following - values[:-1]
        for step in reversed(range(len(advantages) - 1)):
            advantages[step] += recipe.gamma * recipe.gae_lambda * goes_on[step] * advantages[step + 1]
        log_probs = self._log_probs(rollout.outputs, rollout.chosen, rollout.log_noise)
        known = rollout.seen[:-1], rollout.starts[:-1], truths[:-1], rollout.present, rollout.chosen
        return _Samples(*known, log_probs, advantages, advantages + values[:-1])

    def _values(self, summaries: torch.Tensor, truths: torch.Tensor) -> torch.Tensor:
        return self.critic(torch.cat([summaries, truths], dim=-1) if self.is_central else summaries)[..., 0]

    def _log_probs(self, outputs: torch.Tensor, chosen: torch.Tensor, log_noise: torch.Tensor) -> torch.Tensor:
        """Up to a constant."""
        if self.actor.is_continuous:
            return -((chosen - outputs) / log_noise.exp()).square().sum(dim=-1) / 2 - log_noise.sum()
        return outputs.log_softmax(dim=-1).gather(-1, chosen[..., None])[..., 0]

    def _entropy(self, outputs: torch.Tensor) -> torch.Tensor:
        if self.actor.is_continuous:
            return self.actor.log_noise.sum()
        log_probs = outputs.log_softmax(dim=-1)
        return -(log_probs.exp() * log_probs).sum(dim=-1).mean()

    def _losses(self, batch: _Samples, memory: Memory, remaining: float) -> dict[str, torch.Tensor]:
        outputs, summaries = self.actor(batch.seen, batch.starts, memory)
        if not (present := batch.present).all():  # Rows without an agent teach nothing.
            outputs, summaries, batch = outputs[present], summaries[present], _Samples(*(one[present] for one in batch))
        advantages = batch.advantages
        if advantages.numel() > 1:
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        ratios = (self._log_probs(outputs, batch.chosen, self.actor.log_noise) - batch.log_probs).exp()
        gains = torch.minimum(advantages * ratios, advantages * ratios.clamp(1 - _CLIP, 1 + _CLIP))
        losses = {
            "policy_gradient": -gains.mean(),
            "value": _VALUE_WEIGHT * (self._values(summaries, batch.truths) - batch.returns).square().mean(),
            "entropy": -self.recipe.entropy * remaining * self._entropy(outputs),
        }
        if self.guess is not None and batch.truths.numel():
            error = nn.functional.smooth_l1_loss(self.guess(summaries), batch.truths, beta=0.2)
            losses["truth"] = self.recipe.truth_weight * error
        return losses
