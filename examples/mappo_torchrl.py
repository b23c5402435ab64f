"""MAPPO with TorchRL on the array interface, and its result in the benchmark. It needs `pip install torchrl`.

All nodes share one actor, which sees a node's own observation. The critic sees `state()`.
"""

import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase, ExplorationType, set_exploration_type
from torchrl.modules import MLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import aloha_agents
import aloha_env

TASK, NETWORKS, NODES, SLOTS, UPDATES = "SlottedAlohaNodes-v0", 64, 10, 20, 50


class Nodes(EnvBase):
    """Networks that run without end. A node earns for a delivery once it is its turn, and pays for sending."""

    def __init__(self):
        super().__init__(batch_size=[NETWORKS])
        self.envs = aloha_env.array_env(NETWORKS, TASK, max_episode_steps=None)

        def for_agents(**specs):
            return Composite(agents=Composite(specs, shape=[NETWORKS, NODES]), shape=[NETWORKS])

        self.observation_spec = for_agents(observation=Unbounded(self.envs.observation_space.shape))
        self.observation_spec["state"] = Unbounded([NETWORKS, *self.envs.single_state_space.shape])
        self.action_spec = for_agents(action=Categorical(2, [NETWORKS, NODES]))
        self.reward_spec = for_agents(reward=Unbounded([NETWORKS, NODES, 1]))

    def _shown(self, observations, **more):
        agents = TensorDict({"observation": observations, **more}, [NETWORKS, NODES])
        done = torch.zeros(NETWORKS, 1, dtype=torch.bool)
        return TensorDict({"agents": agents, "state": self.envs.state(), "done": done}, [NETWORKS])

    def _reset(self, tensordict):
        return self._shown(self.envs.reset()[0])

    def _step(self, tensordict):
        observations = torch.as_tensor(self.envs.step(tensordict["agents", "action"].numpy())[0])
        ages, acknowledged = 10 ** tensordict["agents", "observation"][..., 2] - 1, observations[..., 1]
        reward = acknowledged * (ages > NODES - 0.5) - 0.25 * observations[..., 0]
        return self._shown(observations, reward=reward[..., None])

    def _set_seed(self, seed):
        self.envs.reset(seed=seed)


class Logits(torch.nn.Sequential):
    def forward(self, observations):
        ages = (10 ** observations[..., 2] - 1).round().clamp(max=2 * NODES - 1).long()
        coded = torch.nn.functional.one_hot(ages, 2 * NODES).float()
        return super().forward(coded) + torch.tensor([2.2, 0.0])  # It starts near q = 1 / n.


class Policy(torch.nn.Sequential):
    """For the benchmark, which samples from the distribution that a module returns."""

    def forward(self, observations):
        return torch.distributions.Categorical(logits=super().forward(observations))


torch.manual_seed(0)
env, logits = Nodes(), Logits(MLP(2 * NODES, 2, num_cells=[32]))
env.set_seed(0)
actor = ProbabilisticActor(
    TensorDictModule(logits, [("agents", "observation")], [("agents", "logits")]),
    {"logits": ("agents", "logits")},
    [env.action_key],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
)
critic = TensorDictModule(MLP(7 * NODES, (NODES, 1), num_cells=[64]), ["state"], [("agents", "value")])
loss = ClipPPOLoss(actor, critic, entropy_bonus=False, normalize_advantage=True, normalize_advantage_exclude_dims=[-2])
ends = {name: ("agents", name) for name in ("done", "terminated")}
loss.set_keys(reward=env.reward_key, action=env.action_key, value=("agents", "value"), **ends)
loss.make_value_estimator(ValueEstimators.GAE, gamma=0.5, lmbda=0.8)
optimizer, last = torch.optim.Adam(loss.parameters(), 1e-2), env.reset()

for _ in range(UPDATES):
    with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
        batch = env.rollout(SLOTS, actor, auto_reset=False, tensordict=last)
        last = env.step_mdp(batch[:, -1])
        for key in ends.values():
            batch["next", key] = torch.zeros(NETWORKS, SLOTS, NODES, 1, dtype=torch.bool)
        batch = loss.value_estimator(batch).reshape(-1)
    for _ in range(4):
        losses = loss(batch)
        optimizer.zero_grad()
        (losses["loss_objective"] + losses["loss_critic"]).backward()
        optimizer.step()

policies = {"MAPPO": Policy(logits), "best memoryless": "oracle-persistent", "ALOHA-Q": "aloha-q"}
for row in aloha_agents.benchmark(TASK, policies, episodes=32, jobs=1)["rows"]:
    print(f"{row['policy']}: {row['score']['value']:.3f}")
    print(f"{row['policy']}, fairness: {row['metrics']['fairness']:.3f}")
