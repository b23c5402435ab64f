"""Train Stable-Baselines3's PPO on the paper's network, with nothing from aloha_agents."""

from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

from aloha_env import Network, theory
from aloha_env.sb3 import AlohaVecEnv

envs = VecMonitor(AlohaVecEnv("SlottedAlohaPaper-v0", num_envs=64))
model = PPO("MlpPolicy", envs, n_steps=16, batch_size=256, gamma=0.5, policy_kwargs={"log_std_init": -2}, seed=0)
model.learn(30_000)

envs.seed(2_000_000)  # Episodes that training has not seen.
mean_return, _ = evaluate_policy(model, envs, n_eval_episodes=64)
optimum = theory.optimum(Network(num_nodes=50, snr_db=10)).sum_rate
print(f"sum rate / C: {mean_return / 100 / optimum:.3f}")
