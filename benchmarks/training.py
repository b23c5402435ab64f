"""Print the speed of training on the main task, beside plain Stable-Baselines3 PPO. `make speed` runs it."""

import tempfile
import time
from pathlib import Path

import gymnasium
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import aloha_agents
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.rollouts import mean_score
from aloha_env.tasks import MAIN_TASK, make_task

# Plain PPO gets this many times our run's seconds, and a validation after each stretch of steps.
PATIENCE, STRETCH = 2, 32_000
# (seconds of training, steps, validation score)
Curve = list[tuple[float, int, float]]


def ours() -> Curve:
    with tempfile.TemporaryDirectory() as folder:
        aloha_agents.train(MAIN_TASK, folder, episodes=protocol.FEW_EPISODES)
        events = EventAccumulator(str(Path(folder, "tensorboard"))).Reload().Scalars("validation/score")
    return [(event.wall_time - events[0].wall_time, event.step, event.value) for event in events]


def plain(seconds: float) -> Curve:
    """The settings of examples/rl_zoo.yml, on Stable-Baselines3's own vector env. Validation is not timed."""
    venv = VecNormalize(make_vec_env(lambda: gymnasium.make(MAIN_TASK), 16, seed=0), gamma=0.5)
    settings = {"n_steps": 100, "batch_size": 400, "n_epochs": 5, "gamma": 0.5, "gae_lambda": 0.8}
    spent, curve = 0.0, []
    model = PPO(
        "MlpPolicy", venv, lambda _: 2e-3 * (1 - spent / seconds), policy_kwargs={"log_std_init": -2}, **settings
    )
    model.set_random_seed(0)
    task, seeds = make_task(MAIN_TASK), protocol.episode_seeds(protocol.VALIDATION_SEEDS, 32)
    while spent < seconds:
        start = time.perf_counter()
        model.learn(STRETCH, reset_num_timesteps=False)
        spent += time.perf_counter() - start
        curve.append((spent, model.num_timesteps, mean_score(task, aloha_agents.Agent(model).spec(task), seeds)))
    return curve


def show(name: str, curve: Curve) -> None:
    reached = next((f"{seconds:.0f} s" for seconds, _, score in curve if score >= 1), "not reached")
    seconds, steps, score = curve[-1]
    print(f"| {name} | {steps / seconds:,.0f} | {reached} | {score:.3f} after {seconds:.0f} s |", flush=True)


if __name__ == "__main__":
    print("\n| learner | steps a second | time to 1.00 C | last validation score |\n|---|---|---|---|")
    own = ours()
    show("`aloha-env train`", own)
    show("plain Stable-Baselines3 PPO", plain(PATIENCE * own[-1][0]))
