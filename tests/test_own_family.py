"""examples/own_family.py adds a family from outside, and every way into the product must serve it."""

import copy
import csv
import importlib
import itertools
import json
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ROOT, SIGMAS
from learners import rows_for
from pettingzoo.test import parallel_api_test

import aloha_agents
import aloha_env
from aloha_env.core import Metric, View, mean_of

ONE, MANY = "OneRadio-v0", "ManyRadios-v0"


@pytest.fixture(autouse=True)
def own_family(registries, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    yield importlib.import_module("own_family")
    del sys.modules["own_family"]


def exact_baseline(num_bands, steps=50):
    """The score and the retunes of one radio that stays while it works, from the chain of the band that it uses."""
    free = np.linspace(0.1, 0.9, num_bands)
    used = np.full(num_bands, 1 / num_bands)
    delivered = [used @ free]
    for _ in range(steps - 1):
        used = used * free + (1 - used @ free) / num_bands
        delivered.append(used @ free)
    draws_anew = [1, *(1 - np.array(delivered[:-1]))]
    return np.mean(delivered) / 0.9, np.mean(draws_anew) * (1 - 1 / num_bands)


def test_it_is_a_gymnasium_environment():
    env = gymnasium.make(ONE, num_bands=5)
    check_env(env.unwrapped, skip_render_check=True)
    assert env.action_space.n == 5
    with pytest.raises(ValueError, match="num_bands must be a whole number from 2 to 64, got 1"):
        gymnasium.make(ONE, num_bands=1)


def test_its_vector_environment_plays_the_episodes_of_single_ones():
    modes = ("vector_entry_point", "sync")
    native, separate = (gymnasium.make_vec(ONE, 3, mode, max_episode_steps=4) for mode in modes)
    np.testing.assert_array_equal(native.reset(seed=5)[0], separate.reset(seed=5)[0])
    for actions in np.random.default_rng(0).integers(3, size=(12, 3)):
        for ours, theirs in zip(native.step(actions)[:4], separate.step(actions)[:4], strict=True):
            np.testing.assert_array_equal(ours, theirs)


def test_its_state_is_the_chance_of_a_success_in_each_band(own_family, monkeypatch):
    envs = gymnasium.make_vec(ONE, 2, max_episode_steps=2000)
    envs.reset(seed=0)
    successes = np.mean([envs.step(np.array([0, 2]))[1] for _ in range(2000)], axis=0)
    assert successes == pytest.approx(envs.state()[[0, 1], [0, 2]], abs=SIGMAS * 0.5 / 2000**0.5)
    monkeypatch.setattr(own_family.BandEpisode, "state", lambda episode: [0.5])
    with pytest.raises(ValueError, match=r"the state of OneRadio-v0 must have shape \(3,\), got shape \(1,\)"):
        envs.state()


def test_training_takes_a_state_of_any_shape_but_refuses_one_that_is_not_finite(own_family, monkeypatch):
    table = np.ones((2, 3))
    monkeypatch.setattr(own_family.BandTask, "state_space", lambda task: gymnasium.spaces.Box(0, 1, table.shape))
    monkeypatch.setattr(own_family.BandEpisode, "state", lambda episode: table)
    rows = rows_for(ONE, num_envs=4)
    assert rows.state().shape == (4, 6)
    table[0, 0] = np.nan
    with pytest.raises(ValueError, match="the state of OneRadio-v0 must be finite"):
        rows.state()


def test_it_is_a_pettingzoo_environment():
    env = aloha_env.parallel_env(MANY, num_radios=3)
    parallel_api_test(env, num_cycles=60)
    env.reset(seed=0)
    assert sum(env.step(dict.fromkeys(env.agents, 1))[1].values()) == 0, "all three collide"


@pytest.mark.slow
def test_the_benchmark_reports_its_score_and_its_metric_from_two_jobs(tmp_path):
    policies = {"rule": "stay-while-it-works", "restless": restless}
    results = aloha_agents.benchmark([ONE, MANY], policies, num_bands=4, jobs=2, out=tmp_path)
    rule, restless_row = results["rows"][:2]
    score, retunes = exact_baseline(4)
    error = (rule["score"]["high"] - rule["score"]["low"]) / (2 * 1.96)
    assert rule["score"]["value"] == pytest.approx(score, abs=SIGMAS * error)
    assert rule["metrics"]["retunes"] == pytest.approx(retunes, abs=SIGMAS * error)
    assert (rule["fair_enough"], restless_row["fair_enough"]) == (True, False)
    lines = list(csv.DictReader((tmp_path / "benchmark.csv").read_text().splitlines()))
    assert [float(line["retunes"]) for line in lines] == [row["metrics"]["retunes"] for row in results["rows"]]
    for suffix in ("html", "md", "tex"):
        text = (tmp_path / f"benchmark.{suffix}").read_text()
        retunes = restless_row["metrics"]["retunes"]
        assert f"does not count: retunes {retunes:.3f} is {retunes - 0.6:.3f} over 0.600" in text
        assert "a radio changed band" in text


def restless(view):
    bands = itertools.cycle(range(view.num_bands))
    return lambda observation: next(bands)


@pytest.mark.slow
def test_the_command_trains_and_evaluates_it(command):
    status, output, errors = command("train", "--task", f"own_family:{ONE}", "--num-bands", 4, "--steps", 38_400)
    assert status == 0, errors
    assert "retunes" in output
    status, output, errors = command("evaluate", f"runs/{ONE}", "--task", f"own_family:{ONE}", "--json")
    results = json.loads(output)
    assert results["options"][ONE] == {"num_bands": 4}
    assert results["rows"][0]["score"]["low"] > 0.5 / 0.9, "which is the score of any radio that does not learn"


def test_the_commands_help_has_its_options(command):
    assert "The number of bands" in command("train", "--task", f"own_family:{ONE}", "--help")[1]


@pytest.mark.slow
def test_many_agents_train_on_two_jobs():
    small = {"steps": 1600, "num_envs": 8, "rollout_steps": 50, "episodes": 4}
    folder = aloha_agents.train_seeds(MANY, seeds=[0, 1], jobs=2, **small)
    row = aloha_agents.benchmark(policies=[folder], episodes=4, jobs=2)["rows"][0]
    assert (row["task"], row["runs"], row["sampled"]) == (MANY, 2, True)


def test_a_view_without_a_kind_does_not_get_in_the_way_of_stored_policies():
    class Base(View):
        pass

    assert aloha_agents.load("SlottedAloha-v0").view.kind == "setting"


@pytest.mark.parametrize(
    ("per_episode", "message"),
    [
        (mean_of("retune"), r"'cost' of Faulty-v0 reads 'retune', which is not recorded: did you mean 'retunes'"),
        (lambda steps: steps["retunes"], r"'cost' of Faulty-v0 must give a finite number for each of 2 episodes"),
    ],
)
def test_a_faulty_metric_is_named_and_no_policy_is_blamed(own_family, per_episode, message):
    class Faulty(own_family.BandTask):
        def metrics(self):
            return [Metric("cost", per_episode, "A cost.")]

    aloha_env.register_task("Faulty-v0", Faulty())
    with pytest.raises(ValueError, match=f"^the metric {message}"):
        aloha_agents.benchmark("Faulty-v0", [restless], episodes=2, jobs=1)


def test_a_new_np_random_changes_its_future():
    env = gymnasium.make(ONE)
    env.reset(seed=0)
    futures = set()
    for seed in (1, 1, 2):
        branch = copy.deepcopy(env)
        branch.unwrapped.np_random = np.random.default_rng(seed)
        futures.add(tuple(branch.step(band % 3)[1] for band in range(45)))
    assert len(futures) == 2


def test_an_agent_that_returns_to_its_index_gets_a_new_name(own_family, monkeypatch):
    class Blinking(own_family.BandEpisode):
        present = (True, True)

        def step(self, action):
            self.present = True, not self.present[1]
            return super().step(action)

    monkeypatch.setattr(own_family, "BandEpisode", Blinking)
    monkeypatch.setattr(own_family.BandTask, "agents_per_episode", 3)
    env, names = aloha_env.parallel_env(MANY), []
    env.reset(seed=0)
    first, _, third = env.possible_agents
    for _ in range(3):
        env.step(dict.fromkeys(env.agents, 0))
        names.append(env.agents)
    assert names == [[first], [first, third], [first]]
    with pytest.raises(ValueError, match="more than agents_per_episode=3"):
        env.step({first: 0})


@pytest.mark.slow
def test_a_trained_policy_needs_its_state_after_the_first_step_and_samples_among_many_agents():
    small = {"steps": 400, "num_envs": 4, "rollout_steps": 50, "batch_size": 100, "episodes": 2}
    alone, among_many = (aloha_agents.load(aloha_agents.train(task, **small)) for task in (ONE, MANY))
    observation, _ = gymnasium.make(ONE).reset(seed=0)
    alone.predict(observation)
    with pytest.raises(ValueError, match="pass the state"):
        alone.predict(observation)
    alike = np.zeros((200, 5), np.float32)
    assert len(set(among_many.predict(alike, deterministic=True)[0].tolist())) > 1
