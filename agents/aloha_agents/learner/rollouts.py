"""The loop that both of our learners share: play a rollout, and learn from it while the next one is played."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from gymnasium.spaces import Box, flatdim

from aloha_agents.learner.envs import AgentRows
from aloha_agents.learner.monitor import Monitor, Tensors, finite_arrays
from aloha_agents.learner.networks import Actor, Memory, actor_names
from aloha_agents.policies.features import Features
from aloha_agents.policies.trained import NumpyNetwork
from aloha_agents.recipes.recipe import AsymmetricRecipe, PpoRecipe
from aloha_baselines.policy import State, restart_rows

RecipeType = TypeVar("RecipeType", AsymmetricRecipe, PpoRecipe)
Arrays = Mapping[str, np.ndarray]


class Rollout(NamedTuple):
    """Tensors [step, row, ...]. The first four have one more step, for the situation after the last action.

    Attributes:
        seen: the actor's inputs.
        starts: whether they open an episode.
        origins: as in `Features.origins`.
        truths: what the learner's `look_at_truth` gave.
        present: whether the row had an agent.
        outputs: the actor's.
        chosen: what the learner's `explore` made of them.
        cut_short: whether a time limit ended the episode after this step.
        first_memory: the LSTM's before the first step, without an axis of steps.
        log_noise: the actor's, without that axis too.
    """

    seen: torch.Tensor
    starts: torch.Tensor
    origins: torch.Tensor
    truths: torch.Tensor
    present: torch.Tensor
    outputs: torch.Tensor
    chosen: torch.Tensor
    rewards: torch.Tensor
    cut_short: torch.Tensor
    first_memory: Memory
    log_noise: torch.Tensor


class RolloutLearner(ABC, Generic[RecipeType]):
    """Rollouts are played in NumPy, by the actor as it was before the update that runs meanwhile.

    That lag is always one update, so the result does not depend on which is faster, or on the number of cores.
    `learn` may run in another thread, and shares nothing with the playing: each has its own random generator.
    """

    overshoot_cost_in_reward = 0.0

    def __init__(self, recipe: RecipeType, rows: AgentRows, features: Features, rng: np.random.Generator) -> None:
        self.recipe: RecipeType = recipe
        self.rows, self.features = rows, features
        self.playing_rng, self.learning_rng = rng.spawn(2)
        self.actor = Actor(recipe, features, recipe.initial_noise)
        self._output_space = features.output_space()
        self._starts, self._history = np.ones(rows.count, bool), features.initial_state(rows.count)
        self._seen, self._history = features.observe(rows.observations, self._history)
        self._memory: State = self._network(self.actor_arrays()).initial_memory(rows.count)

    @abstractmethod
    def look_at_truth(self, seen: np.ndarray) -> np.ndarray:
        """[row, column]: what the learner may know beside the actor's present inputs."""

    @abstractmethod
    def explore(self, outputs: np.ndarray, origins: np.ndarray, noise: np.ndarray, done: float) -> np.ndarray:
        """The outputs or the choices to play, given the actor's noise and the share of the run that is done."""

    @abstractmethod
    def learn(self, rollout: Rollout, steps: int) -> dict[str, float]:
        """Update the networks on the rollout that ends after this many steps. Returns the last losses, by name."""

    def tensors(self) -> Tensors:
        """All that a checkpoint holds. A subclass adds its critics."""
        names = actor_names(self.recipe)
        return {f"network/{names[name]}": tensor for name, tensor in self.actor.tensors().items()}

    def actor_arrays(self) -> dict[str, np.ndarray]:
        return finite_arrays(self.actor.tensors())

    def fit(self, monitor: Monitor, cores: int) -> None:
        rollout_steps, total = self.rows.count * self.recipe.rollout_steps, self.recipe.steps
        rollout = self.play(self.actor_arrays(), monitor.steps / total)
        with ThreadPoolExecutor(1, initializer=torch.set_num_threads, initargs=(1,)) as thread:
            while not monitor.is_finished:
                if monitor.checkpoint_is_due:
                    monitor.save(self.tensors())
                actor, steps = self.actor_arrays(), monitor.steps + rollout_steps
                learning = thread.submit(self.learn, rollout, steps)
                if cores == 1:
                    learning.result()
                if monitor.validation_is_due:
                    monitor.validate(actor)
                if steps < total:
                    rollout = self.play(actor, steps / total)
                monitor.advance(steps, learning.result())

    def play(self, actor: Arrays, done: float) -> Rollout:
        rows, features, network, space = self.rows, self.features, self._network(actor), self._output_space
        log_noise, first_memory = actor.get("noise_bias", np.zeros(0, np.float32)), self._memory
        situations: list[tuple[np.ndarray, ...]] = [self._situation()]
        steps: list[tuple[np.ndarray, ...]] = []
        for _ in range(self.recipe.rollout_steps):
            observations, present, (_, _, origins, _) = rows.observations, rows.present, situations[-1]
            memory = tuple(part * ~self._starts[:, None] for part in self._memory)
            outputs, _, self._memory = network(self._seen, memory)
            chosen = self.explore(outputs, origins, np.exp(log_noise), done)
            allowed = chosen.clip(space.low, space.high) if isinstance(space, Box) else chosen
            outcome = rows.step(features.action(allowed, observations, self._history))
            rewards = outcome.rewards
            if self.overshoot_cost_in_reward:
                rewards -= self.overshoot_cost_in_reward * features.overshoot_charge(
                    allowed, observations, self._history
                )
            steps.append((present, outputs, chosen, rewards, outcome.cut_short))

            self._starts = outcome.ended
            history = restart_rows(self._history, features.initial_state, self._starts)
            self._seen, self._history = features.observe(rows.observations, history)
            situations.append(self._situation())
        columns = [*zip(*situations, strict=True), *zip(*steps, strict=True)]
        tensors: list[torch.Tensor] = [torch.from_numpy(np.array(column)) for column in columns]
        return Rollout._make([*tensors, tuple(map(torch.tensor, first_memory)), torch.tensor(log_noise)])

    def _situation(self) -> tuple[np.ndarray, ...]:
        truths = self.look_at_truth(self._seen).astype(np.float32, copy=False)
        return self._seen, self._starts, self.features.origins(self.rows.observations), truths

    def _network(self, actor: Arrays) -> NumpyNetwork:
        return NumpyNetwork(self.recipe, actor, self.features.size, flatdim(self._output_space))

    def batches(self, rows: int, rows_in_a_batch: int) -> list[torch.Tensor]:
        """The rows of each gradient step: `epochs` passes over all, each in a new order."""
        count = max(math.ceil(rows / max(rows_in_a_batch, 1)), 1)
        orders = (torch.from_numpy(self.learning_rng.permutation(rows)) for _ in range(self.recipe.epochs))
        return [batch for order in orders for batch in order.tensor_split(count)]


def checked(loss: torch.Tensor) -> float:
    value = loss.item()
    if not np.isfinite(value):
        raise FloatingPointError(f"a loss became {value}")
    return value
