"""Print how the cost of an episode of Rach and of Lte grows with its devices. Run it on an idle machine."""

import tracemalloc

import gymnasium
from speed import Work, nanoseconds, show

import aloha_baselines

DEVICES = 30_000
IDS = {"Rach": "SlottedAlohaRach-v0", "Lte": "SlottedAlohaLte-v1"}
BEST_CONTROLLER = {"Rach": "backlog", "Lte": "returns"}


def made(task: str, devices: int, policy: str) -> gymnasium.Env:
    """Barring needs a longer burst, or time limit, to serve more devices. Without it the standard burst does."""
    stretch = 1 if policy == "no-barring" else devices / DEVICES
    # As ranges, since `returns` is not told a fixed burst.
    burst = {"num_nodes_range": devices, "burst_ms_range": 10_000 * stretch, "burst_start_ms_range": 0}
    options = {name: (value, value) for name, value in burst.items()} | {"max_episode_steps": -1}
    if task == "Rach":
        options["min_transmit_prob"] = 1e-3 / stretch
    return gymnasium.make(IDS[task], **options)


def recorded(task: str, devices: int, policy: str) -> tuple[list[int], int]:
    """An episode's actions and transmissions. Replaying these measures the environment without the policy."""
    env = made(task, devices, policy)
    controller = aloha_baselines.make_baseline(policy, env)
    controller.set_random_seed(0)
    observation, _ = env.reset(seed=0)
    actions = []
    state = None
    drained = False
    while not drained:
        action, state = controller.predict(observation, state)
        observation, _, drained, _, info = env.step(action)
        actions.append(action)
    return actions, info["transmissions"]


def replay(env: gymnasium.Env, actions: list[int]) -> None:
    env.reset(seed=0)
    for action in actions:
        env.step(action)


def episode(task: str, devices: int, policy: str) -> Work:
    env = made(task, devices, policy)
    actions, transmissions = recorded(task, devices, policy)
    return lambda: replay(env, actions), transmissions


def compare(title: str, work: Work, other: Work) -> None:
    time, other_time = nanoseconds(work, other)
    detail = f"{time:.0f} against {other_time:.0f} ns; {work[1]:,} against {other[1]:,} transmissions"
    show(title, time / other_time, detail)


def peak_megabytes(task: str, devices: int) -> float:
    actions, _ = recorded(task, devices, "no-barring")
    tracemalloc.start()
    replay(made(task, devices, "no-barring"), actions)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    for task, controller in BEST_CONTROLLER.items():
        for policy in ("no-barring", controller):
            many, few = (episode(task, count, policy) for count in (10 * DEVICES, DEVICES))
            compare(f"{task}, {policy}: time a transmission, 300,000 devices over 30,000", many, few)
    for ours, theirs in (("no-barring", "no-barring"), ("returns", "backlog"), ("fixed", "fixed")):
        title = f"Lte, {ours}: time a transmission, over Rach's with {theirs}"
        compare(title, episode("Lte", DEVICES, ours), episode("Rach", DEVICES, theirs))
    small, large = peak_megabytes("Rach", DEVICES), peak_megabytes("Rach", 10 * DEVICES)
    show("Rach: peak memory, 300,000 devices over 30,000", large / small, f"{large:.1f} against {small:.1f} MB")


if __name__ == "__main__":
    main()
