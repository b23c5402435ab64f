"""Tasks, baselines and recipes that were registered from outside, through training and the benchmark."""

import json
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from helpers import MAIN, NODES, PAPER, assert_equal_trees, exact_rate, printed_scores

import aloha_agents
import aloha_env
from aloha_agents import register_recipe
from aloha_agents.recipes.registry import find_recipe
from aloha_baselines import baseline_names, make_baseline, register_baseline
from aloha_env import Network, register_task, theory
from aloha_env.tasks import make_task

QUICK = {"episodes": 4, "grid_episodes": 1}


@pytest.fixture
def my_cell(registries):
    """Registered in this process only, with callables that no worker could import."""
    register_task("MyCell-v0", scenario=lambda rng: Network(int(rng.integers(70, 90)), 10), max_episode_steps=10)
    register_baseline("mine", lambda env: lambda observation: env.encode_action(2.9, 0.017), tasks=["MyCell-v0"])
    register_recipe("tiny", "MyCell-v0", default=True, steps=800, num_envs=8)


@pytest.mark.slow
def test_the_example_reaches_the_optimum_of_its_own_reward():
    # The exact mean of its reward, over a grid of settings.
    best = max(
        exact_rate(80, 20, mu, q) - 8 * q for mu in range(10, 50) for q in np.linspace(0.008, 0.016, 40)
    ) / theory.max_sum_rate(80, 20)
    scores = printed_scores("own_task")
    assert [scores["steady"], scores["agent"]] == pytest.approx([best, best], abs=0.02)
    assert scores["fixed"] < 0.8 * best


def test_a_task_inherits_and_its_base_gains_nothing(my_cell):
    register_task("Heir-v0", "MyCell-v0", cutoff_phase=0)
    # The searched oracle suits the built-in scenarios only.
    assert set(baseline_names("MyCell-v0")) ^ set(baseline_names(MAIN)) == {"mine", "oracle-backoff"}
    assert set(baseline_names("MyCell-v0")) - set(baseline_names("Heir-v0")) == {"binary-backoff"}
    env = gymnasium.make("Heir-v0")
    action, _ = make_baseline("mine", env).predict(env.reset()[0])
    assert env.unwrapped.decode_action(action)[0] == pytest.approx(2.9)
    with pytest.warns(UserWarning, match="'shipped' suits none of the tasks.*cutoff_phase=3"):
        results = aloha_agents.benchmark("Heir-v0", jobs=1, **QUICK)
    assert {row["policy"]: row["tuned"] for row in results["rows"]}.items() >= {"fixed": False, "mine": None}.items()
    assert results["definitions"]["Heir-v0"]["base"] == MAIN


@pytest.mark.slow
def test_workers_need_nothing_registered(my_cell, tmp_path, dask_cluster):
    def trained_and_judged(name, **where):
        root = aloha_agents.train_seeds("MyCell-v0", tmp_path / name, seeds=[0, 1], episodes=4, **where)
        results = aloha_agents.benchmark(policies={"ours": root, "baselines": "baselines"}, **QUICK, **where)
        own = json.loads((root / "seed-1" / "results.json").read_text())
        assert "mine" in [row["policy"] for row in own["rows"]]
        return aloha_agents.load(root / "seed-1").arrays, json.dumps([own, results])

    here = trained_and_judged("here", jobs=1)
    assert_equal_trees(trained_and_judged("processes", jobs=2), here)
    with dask_cluster(1, 1) as cluster:
        assert_equal_trees(trained_and_judged("dask", scheduler=cluster.scheduler_address), here)


@pytest.mark.slow
def test_the_command_imports_a_module_only_when_told_to(tmp_path):
    (tmp_path / "lab.py").write_text(
        "import aloha_env, aloha_baselines\nopen('imported', 'w')\n"
        "aloha_env.register_task('Lab-v0', 'SlottedAlohaNodes-v0', num_nodes=4, max_episode_steps=20)\n"
        "aloha_baselines.register_baseline('silent', lambda env: lambda observation: 0, ['Lab-v0'])"
    )

    def run(words):
        (tmp_path / "imported").unlink(missing_ok=True)
        done = subprocess.run(
            [sys.executable, "-m", "aloha_agents", *words.split()], cwd=tmp_path, capture_output=True, text=True
        )
        return done.returncode, (tmp_path / "imported").exists(), done.stdout + done.stderr

    assert run("train --task lab:Lab-v0 --steps 400 --num-envs 2 --episodes 2 --out run")[:2] == (0, True)
    config = json.loads((tmp_path / "run" / "config.json").read_text())
    assert "--task lab:Lab-v0" in config["command"]
    assert aloha_agents.load(tmp_path / "run").about["task"] == "Lab-v0"
    for words in ("evaluate run", "benchmark --policies run", "train --resume --out run"):
        status, imported, output = run(words)
        assert (status, imported, "give MODULE:Lab-v0 as --task (for benchmark, as --tasks)" in output) == (
            2,
            False,
            True,
        )
    (tmp_path / "run" / "config.json").write_text(json.dumps(config | {"task": "lab:Lab-v0", "definition": None}))
    assert run("train --resume --out run")[:2] == (2, False)
    status, _, output = run("benchmark --tasks lab:Lab-v0 --policies silent aloha-q --episodes 2 --jobs 1")
    assert (status, "silent" in output, "num_nodes=4" in output) == (0, True, True)


@pytest.mark.slow
def test_a_redefined_task_is_noticed(registries, tmp_path):
    from aloha_env.tasks import TASKS

    def reference():
        results = aloha_agents.benchmark("Cell-v0", ["fixed"], out=tmp_path / "out", overwrite=True, jobs=1, **QUICK)
        return results["rows"][0]["reference"]

    register_task("Cell-v0", PAPER, snr_db=0, max_episode_steps=5)
    run = aloha_agents.train("Cell-v0", tmp_path / "run", steps=400, num_envs=8, episodes=2)
    assert reference() == pytest.approx(0.5253, abs=1e-4)
    del TASKS["Cell-v0"], gymnasium.registry["Cell-v0"]
    register_task("Cell-v0", PAPER, snr_db=20, max_episode_steps=5)
    assert reference() == pytest.approx(1.4007, abs=1e-4)
    with pytest.raises(ValueError, match="was started with definition="):
        aloha_agents.train(out=run, resume=True)
    with pytest.raises(ValueError, match="in training, but is now"):
        aloha_agents.evaluate(run, episodes=2)


def test_a_policy_gets_no_more_feedback_than_the_task_was_registered_with(registries):
    register_task("Deaf-v0", feedback="counts")
    with pytest.raises(ValueError, match="trained with feedback=power, but the task has counts"):
        aloha_agents.benchmark("Deaf-v0", ["shipped"])


@pytest.mark.parametrize(
    ("register", "message"),
    [
        (lambda: register_baseline("estimator", print, ["MyCell-v0"]), "already has a baseline called 'estimator'"),
        (lambda: register_baseline("mine", print, [MAIN]), "MyCell-v0 already has a baseline called 'mine'"),
        (lambda: register_baseline("shipped", print, [MAIN]), "a name of its own"),
        (lambda: register_baseline("new", 3, [MAIN]), "factory must be a callable"),
        (lambda: register_baseline("new", print, ["MyCel-v0"]), "did you mean 'MyCell-v0'"),
        (lambda: register_baseline("new", print, []), "at least one task"),
        (lambda: register_baseline("new", print, [MAIN], settings={"gain": 1}), "instance of a dataclass"),
        (lambda: register_recipe("ppo", ["MyCell-v0"]), "already has a recipe called 'ppo'"),
        (lambda: register_recipe("new", [MAIN], base="tiny"), "unknown recipe for SlottedAloha-v0 'tiny'"),
        (lambda: register_recipe("new", [MAIN], step=5), "did you mean 'steps'"),
        (lambda: aloha_agents.train(NODES, features="setting"), "Allowed: plain, general, history, fading"),
        (lambda: aloha_agents.train(MAIN, shaping="turns"), "shaping='turns' is not made for SlottedAloha-v0"),
    ],
)
def test_bad_registrations(my_cell, register, message):
    with pytest.raises(ValueError, match=message):
        register()


def test_a_notebooks_cell_may_run_again_and_its_edits_count(registries):
    def cell(num_nodes, action, **training):
        register_task("Again-v0", num_nodes=num_nodes)
        register_baseline("own", lambda view: lambda seen: np.full(5, action), "Again-v0")
        register_recipe("own", "Again-v0", default=True, **training)

    with warnings.catch_warnings(action="error"):
        cell(5, 0.0, steps=7)
        cell(5, 0.0, steps=7)
    with pytest.warns(UserWarning, match="Again-v0 has a new definition"):
        cell(6, 0.5, gamma=0.1)
    env, task = gymnasium.make("Again-v0"), make_task("Again-v0")
    observation, info = env.reset()
    assert (info["num_nodes"], make_baseline("own", env).predict(observation)[0][0]) == (6, 0.5)
    assert find_recipe(task, "own") == find_recipe(task, "asymmetric").with_values({"gamma": 0.1})
    with pytest.raises(ValueError, match="'Again-v0' is taken"):
        exec("register_task('Again-v0')", {"__name__": "another_module", "register_task": register_task})


@pytest.mark.parametrize("limit", [-1, None])
def test_what_needs_a_time_limit_says_so(limit, tmp_path):
    for call in (
        lambda: aloha_agents.benchmark(MAIN, ["fixed"], max_episode_steps=limit),
        lambda: aloha_agents.train(MAIN, tmp_path / "run", max_episode_steps=limit),
        lambda: aloha_env.parallel_env("SlottedAlohaChurn-v0", max_episode_steps=limit),
    ):
        with pytest.raises(ValueError, match=r"max_episode_steps must be a whole number from 1 .*, got -1 or None"):
            call()
    assert not (tmp_path / "run").exists()
