"""The LTE random-access channel, against a literal simulator and the figures of an independent one."""

import itertools

import gymnasium
import literal_rach
import numpy as np
import pytest
from helpers import RACH, assert_equal_trees, assert_mean_is, assert_same_mean
from hypothesis import given
from hypothesis import strategies as st

import aloha_agents
from aloha_baselines.benchmark.policy_spec import PolicySpec
from aloha_baselines.benchmark.rollouts import play_episodes
from aloha_baselines.benchmark.scores import summarise
from aloha_baselines.families.rach import barring
from aloha_baselines.registry import baselines
from aloha_env import Burst
from aloha_env.sb3 import AlohaVecEnv
from aloha_env.tasks import make_task

OPEN = 15
SMALL = {"num_nodes": 600, "burst_ms": 400}


def episode(env, levels=(OPEN,), seed=0, **pins):
    """The last info, with the episode's steps, its return, its mean idle share and how it ended."""
    env.reset(seed=seed, options=pins)
    total = idle = 0
    for steps, level in enumerate(itertools.cycle(levels), 1):
        observation, reward, terminated, truncated, info = env.step(level)
        assert observation in env.observation_space
        total, idle = total + reward, idle + observation[0]
        if terminated or truncated:
            return info | {"steps": steps, "return": total, "idle": idle / steps, "drained": terminated}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "options"),
    [
        ([OPEN], {}),
        ([9, 12, OPEN], {"num_channels": 20, "num_grants": 3, "max_attempts": 4, "backoff_ms": 130}),
        ([7], {"num_channels": 1, "max_attempts": 2, "backoff_ms": 0}),
    ],
)
def test_it_matches_the_literal_simulator(levels, options):
    devices, env = 1500 if not options else 300, gymnasium.make(RACH, burst_ms=400, **options)
    names = {
        "num_channels": "preambles",
        "num_grants": "grants",
        "max_attempts": "attempts",
        "backoff_ms": "backoff_ms",
    }
    probs, given = 1e-3 ** (1 - np.array(levels) / 15), {names[name]: value for name, value in options.items()}
    ours = [episode(env, levels, seed, num_nodes=devices) for seed in range(80)]
    theirs = [literal_rach.run(devices, 80, probs, seed, **given) for seed in range(40)]
    for name in theirs[0]:
        assert_same_mean([run[name] for run in ours], [run[name] for run in theirs], name)


@pytest.mark.parametrize(
    ("devices", "served", "attempts", "collided"),
    [
        (5000, (0.9995, 1), (1.53, 1.57), (0.0035, 0.0045)),
        (10_000, (0.9995, 1), (1.73, 1.77), (0.017, 0.019)),
        (30_000, (0.30, 0.32), (3.45, 3.55), (0.44, 0.46)),
    ],
)
def test_without_barring_it_has_the_figures_of_an_independent_simulator(devices, served, attempts, collided):
    """Those are from two seeds of a literal simulator, with collisions over the burst's 2,000 slots."""
    env = gymnasium.make(RACH, num_nodes=devices)
    runs = [episode(env, seed=seed) for seed in range(12)]
    ours = [[run["served"] / devices, run["attempts"], run["collision_share"] * run["steps"] / 125] for run in runs]
    for value, (low, high) in zip(np.mean(ours, axis=0), (served, attempts, collided), strict=True):
        assert low <= value <= high


@given(st.integers(1, 400), st.integers(1, 9), st.integers(1, 5), st.sampled_from([1, 3, None]), st.integers(8, 15))
def test_every_device_is_accounted_for_and_the_return_is_its_definition(devices, preambles, grants, attempts, level):
    options = {"num_channels": preambles, "num_grants": grants, "max_attempts": attempts, "max_episode_steps": 30}
    env, charged, done = gymnasium.make(RACH, num_nodes=devices, burst_ms=200, **options), 0, False
    info, total = env.reset(seed=0)[1], 0
    while not done:
        before, (_, reward, drained, truncated, info) = info["served"], env.step(level)
        assert info["served"] - before <= 16 * min(grants, preambles)
        total, charged, done = total + reward, charged + 16 * info["backlog"], drained or truncated
    (waiting,) = env.unwrapped.contenders
    assert (info["served"] + info["given_up"] + waiting, drained) == (devices, waiting == 0)
    assert total * 16 * preambles == pytest.approx(info["served"] - 4 * info["given_up"] - 0.1 * 0.005 * charged)


def test_barring_everyone_does_not_pay():
    env = gymnasium.make(RACH, num_nodes=30_000, min_transmit_prob=1e-15)
    barred, jammed = episode(env, [0]), episode(env)
    assert (barred["served"], barred["drained"], barred["steps"]) == (0, False, 500)
    assert barred["return"] < jammed["return"] < 0


@pytest.mark.parametrize(
    "options", [{"burst_ms": 5000, "burst_start_ms": 2000}, {"burst_ms": 1000, "max_episode_steps": 20}]
)
def test_the_score_counts_those_who_still_wait_as_given_up(options):
    task = make_task(RACH, {"num_nodes": 40_000, "min_transmit_prob": 1e-15, **options})
    specs = [PolicySpec(lambda view, level=level: lambda seen: level, "user") for level in (0, OPEN)]
    barred, jammed = (summarise(task, play_episodes(task, spec, [0]))["score"] for spec in specs)
    waited = 0.08 * task.max_episode_steps - (options.get("burst_start_ms", 0) + options["burst_ms"] * 3 / 7) / 1000
    assert barred == pytest.approx(-4 - 0.1 * waited, abs=0.003)
    assert barred < jammed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_a_time_limit_that_covers_the_burst_draws_no_warning(make):
    env = make(RACH, num_nodes=5000, burst_ms=100_000, max_episode_steps=2000)
    assert np.all(env.reset(seed=0)[1]["num_nodes"] == 5000)


def test_a_burst_has_no_time_to_settle():
    (row,) = aloha_agents.benchmark(RACH, ["no-barring"], num_nodes=5000, episodes=2, jobs=1)["rows"]
    assert row["slots_to_95"] is None


def test_the_command_can_lift_the_limit_on_attempts(command, tmp_path):
    words = ("--tasks", RACH, "--policies", "no-barring", "--num-nodes", 500, "--burst-ms", 100, "--episodes", 2)
    assert "100.00%" in command("benchmark", *words, "--max-attempts", "none", "--out", tmp_path)[1]


def test_the_burst_is_hidden_unless_pinned():
    def drawn(**pins):
        envs = gymnasium.make_vec(RACH, 40, num_nodes_range=(10, 20))
        first = envs.reset(seed=0, options=pins)[0]
        assert first.tolist() == [[0, 0, 0, 1]] * 40
        return [(one.num_nodes, one.bursts[0].start_slot, one.bursts[0].duration_slots) for one in envs.networks]

    assert_mean_is(drawn(), (15, 200, 2000))
    assert np.ptp(drawn(), axis=0).min() > 5
    assert set(drawn(num_nodes=7)) == {(7, 0, 2000)}
    assert set(drawn(num_nodes=7, burst_start_ms=50, burst_ms_range=(100, 100))) == {(7, 10, 20)}
    scenario = make_task(RACH).scenario
    assert_mean_is([scenario(np.random.default_rng(seed)).num_nodes for seed in range(300)], 22_500)
    assert make_task(RACH, {"num_nodes": 5}).scenario(np.random.default_rng()).bursts == (Burst(0, 2000),)


def test_drained_episodes_end_alike_in_all_vector_envs():
    options = {"num_nodes_range": (20, 900), "burst_ms_range": (100, 600), "burst_start_ms": 0}
    native, looped = (gymnasium.make_vec(RACH, 3, how, **options) for how in ("vector_entry_point", "sync"))
    assert_equal_trees(native.reset(seed=1), looped.reset(seed=1))
    ends = 0
    for actions in np.random.default_rng(0).integers(11, 16, (30, 3)):
        assert_equal_trees(result := native.step(actions), looped.step(actions))
        ends += result[2].sum()
    assert ends > 8
    venv = AlohaVecEnv(RACH, 1, num_nodes=1, burst_ms=5, max_attempts=1)
    venv.reset()
    _, _, ended, (info,) = venv.step(np.array([OPEN]))
    assert (ended[0], info["TimeLimit.truncated"], info["served"] + info["given_up"]) == (True, False, 1)


def test_the_benchmark_reports_each_episodes_last_figures():
    task, env = make_task(RACH, SMALL), gymnasium.make(RACH, **SMALL)
    summary = summarise(task, play_episodes(task, PolicySpec(lambda view: lambda seen: 12, "user"), range(40)))
    runs = [episode(env, [12], seed) for seed in range(40)]
    assert len({run["steps"] for run in runs}) > 1
    for key in ("delay_ms", "p95_delay_ms", "attempts"):
        assert summary[f"metric_{key}"].tolist() == [run[key] for run in runs]
    collided = [run["collision_share"] * run["steps"] * 16 * 54 / 600 for run in runs]
    assert summary["metric_collisions_per_device"] == pytest.approx(collided)
    assert summary["metric_served_share"].tolist() == [run["served"] / 600 for run in runs]
    assert summary["score"] == pytest.approx([run["return"] * 16 * 54 / 600 for run in runs])


def test_the_controllers_model_predicts_a_steady_cell():
    """A burst so long that its arrivals are steady at their peak."""
    task = make_task(RACH, {"num_nodes": 150_000, "burst_ms": 130_000})
    steps = play_episodes(task.with_options({"max_episode_steps": 700}), baselines(task)["no-barring"].spec(task), [0])
    served, success = (steps[key][0, 600:].mean() for key in ("throughput", "success_prob"))
    flows = barring.steady_flows(barring.cell_of(task))
    assert np.interp(served / success, flows.senders, flows.served) == pytest.approx(served, rel=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"num_grants": 6}, {"num_channels": 20, "max_attempts": 20}, {"backoff_ms": 320}]
)
def test_barring_by_the_backlog_suits_any_cell(options):
    results = aloha_agents.benchmark(
        RACH, ["baselines"], num_nodes=10_000, burst_ms=2500, episodes=4, jobs=1, **options
    )
    rows = {row["policy"]: row for row in results["rows"]}
    oracle, filtered, fixed, jammed = (rows[name] for name in ("oracle-backlog", "backlog", "fixed", "no-barring"))
    assert (
        min(oracle["metrics"]["served_share"], filtered["metrics"]["served_share"])
        > 0.99
        > jammed["metrics"]["served_share"]
    )
    assert filtered["metrics"]["delay_ms"] == pytest.approx(oracle["metrics"]["delay_ms"], rel=0.05)
    assert filtered["score"]["value"] > fixed["score"]["value"]


@pytest.mark.slow
def test_the_shipped_seeds_serve_30000_devices_nearly_as_fast_as_the_oracle(tmp_path):
    policies = ["shipped", "oracle-backlog"]
    learned, oracle = aloha_agents.benchmark(RACH, policies, num_nodes=30_000, episodes=8, jobs=1, out=tmp_path)["rows"]
    assert (learned["runs"], learned["metrics"]["served_share"] > 0.99) == (5, True)
    assert learned["metrics"]["delay_ms"] < 1.1 * oracle["metrics"]["delay_ms"]
    for suffix in ("md", "html", "tex"):
        assert f"{learned['metrics']['p95_delay_ms']:,.0f}" in (tmp_path / f"benchmark.{suffix}").read_text()
    assert "collisions_per_device" in (tmp_path / "benchmark.csv").read_text()


def test_it_renders():
    text, picture = (gymnasium.make(RACH, render_mode=mode, **SMALL) for mode in ("ansi", "rgb_array"))
    assert f"of 600 devices, {episode(text)['served']} are served" in text.render()
    episode(picture)
    assert (picture.render() == (0, 114, 178)).all(axis=-1).sum() > 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_grants": 0}, "num_grants must be a whole number from 1"),
        ({"backoff_ms": -1}, "backoff_ms must be a number from 0"),
        ({"burst_ms": 1}, "burst_ms must be a number from 5"),
        ({"burst_ms": 50, "burst_ms_range": (5, 9)}, "give burst_ms or burst_ms_range"),
        ({"min_transmit_prob": 0}, "min_transmit_prob must be"),
        ({"num_nodes": 10**7, "num_envs": 9}, "would need"),
        ({"num_nodes": 1, "num_envs": 65_536}, "would need"),
        ({"snr_db": 5}, "unknown option 'snr_db' for SlottedAlohaRach-v0"),
        ({"reward": len, "delay_cost": 1}, "which you replaced"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make_vec(RACH, **options)


def test_bad_actions_are_refused():
    env = gymnasium.make(RACH, **SMALL).unwrapped
    env.reset()
    for action in (16, -1, 0.5):
        with pytest.raises(ValueError, match=f"from 0 to 15, got {action}"):
            env.step(action)
    with pytest.raises(AttributeError, match="encode_action"):
        env.encode_action(1, 0.1)
