import csv
import functools
import html.parser
import json
import shutil
import signal
import subprocess
import sys
import time

import gymnasium
import numpy as np
import pytest
import torch
from helpers import MAIN, PAPER, RACH, ROOT, SETTING_IDS, SIGMAS, assert_equal_trees, exact_rate

import aloha_agents
import aloha_env
from aloha_baselines.benchmark import jobs, protocol
from aloha_baselines.benchmark.scores import (
    exceeds,
    interquartile_mean_estimate,
    mean_estimate,
    settling_slots,
    summarise,
)
from aloha_baselines.families.rach.barring import FixedBarring
from aloha_baselines.reporting.formats import as_markdown
from aloha_env.tasks import make_task

QUICK = {"episodes": 8, "grid_episodes": 1, "max_episode_steps": 10, "jobs": 1}
AWKWARD_NAME = '=1+1 <script>alert("x")</script> \\input{a}_$x^{$ | 50% & é'


def steady(env):
    action = env.encode_action(2.9, 0.027)
    return lambda observation: action


def rows_by_name(results):
    return {row["policy"]: row for row in results["rows"]}


def test_the_protocol_is_frozen():
    """If this fails, published results no longer compare: give the protocol or the task a new version."""
    assert (protocol.PROTOCOL_VERSION, protocol.TEST_EPISODES, protocol.GRID_EPISODES) == (3, 256, 16)
    drawn = {}
    for task in SETTING_IDS:
        info = gymnasium.make(task).reset(seed=protocol.TEST_SEEDS)[1]
        drawn[task.removeprefix("SlottedAloha").removesuffix("-v0")] = (info["num_nodes"], round(info["snr_db"], 3))
    assert drawn == {
        "": (38, 2.841),
        "Paper": (50, 10.0),
        "Drift": (38, 2.841),
        "Fair": (50, 20.0),
        "Groups": (50, 6.421),
        "SIC": (38, 2.841),
        "Traffic": (313, 11.421),
        "Counts": (38, 2.841),
        "Channel-v1": (38, 2.841),
    }


def test_the_seed_sets_are_disjoint():
    firsts = [protocol.VALIDATION_SEEDS, protocol.TEST_SEEDS, protocol.GRID_SEEDS, protocol.training_env_seed(0)]
    assert min(np.diff(np.array(firsts, object))) >= protocol.MAX_EPISODES
    assert protocol.training_env_seed(0, 10**12) + 65536 < protocol.training_env_seed(1)


def test_measures_of_a_known_episode():
    reward = np.array([[0.0, 1, 1.9, 2, 2, 2, 2, 2], [1.0] * 8])
    steps = {"reward": reward, "sum_rate": reward, "optimal_sum_rate": np.full((2, 8), 2.0)}
    steps |= {"played": np.ones((2, 8), bool), "fairness": np.tile(np.arange(8) / 10, (2, 1))}
    steps["open_fairness"] = np.zeros((2, 8))
    summary = summarise(make_task("SlottedAloha-v0", {"slots_per_step": 100, "fairness_window": 400}), steps)
    assert summary["score"] == pytest.approx([12.9 / 16, 0.5])
    assert summary["trace_score"].mean() == pytest.approx(summary["score"].mean())
    assert summary["regret"] == pytest.approx([310, 800])
    assert [settling_slots(summary["trace_slots"], trace / 2) for trace in reward] == [200, None]
    assert settling_slots(summary["trace_slots"], np.array([0.8, 0.99, 0.8, 0.8, 0.8, 0.8, 0.8, 0.99])) is None
    assert summary["metric_fairness"] == pytest.approx([0.5, 0.5])


def test_intervals_match_the_normal_theory_and_include_training_variance():
    rng = np.random.default_rng(0)
    one = rng.normal(1, 0.1, 400)
    estimate = mean_estimate(one)
    assert estimate["high"] - estimate["low"] == pytest.approx(2 * 1.96 * one.std() / 20, rel=0.1)
    # Five runs, whose spread outweighs that of the episodes.
    estimates = [mean_estimate(rng.normal(0, 1, (5, 1)) + rng.normal(0, 0.1, (5, 8))) for _ in range(400)]
    coverage = np.mean([estimate["low"] < 0 < estimate["high"] for estimate in estimates])
    assert coverage == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 400))
    assert interquartile_mean_estimate(np.array([-99, 1, 2, 3, 4, 5, 6, 500.0]))["value"] == 3.5


def test_a_mean_is_flagged_only_beyond_its_error():
    noise = np.random.default_rng(0).normal(0, 0.01, (1, 100))
    assert not exceeds(1.001 + noise, np.ones(100))
    assert exceeds(1.01 + noise, np.ones(100))


def test_a_simulator_bug_would_be_flagged(command, tmp_path, monkeypatch):
    honest = jobs.summarise

    def five_percent_too_high(task, steps):
        return honest(task, steps | {"sum_rate": 1.05 * steps["sum_rate"]})

    monkeypatch.setattr(jobs, "summarise", five_percent_too_high)
    words = ("--tasks", PAPER, "--policies", "oracle-theorem", "--episodes", 32, "--jobs", 1, "--quiet")
    status, output, errors = command("benchmark", *words, "--out", tmp_path)
    assert status == 1
    assert "EXCEEDS BOUND" in output
    assert "exceeds the exact memoryless optimum" in errors
    assert "That is a bug" in (tmp_path / "benchmark.html").read_text()


@pytest.mark.slow
def test_policies_meet_the_same_networks_and_differences_are_paired():
    rows = rows_by_name(aloha_agents.benchmark(MAIN, ["shipped", "baselines", steady], **QUICK))
    assert len({row["reference"] for row in rows.values()}) == 1
    assert {row["rival"] for row in rows.values()} == {"estimator"}
    oracle = rows["oracle-theorem"]
    assert oracle["difference"]["value"] == pytest.approx(
        oracle["score"]["value"] - rows["estimator"]["score"]["value"]
    )
    assert len(rows["steady"]["grid"]) == 15
    assert rows["steady"]["worst_cell"]["snr_db"] == -10
    assert rows["steady"]["worst_cell"]["score"] == min(cell["score"] for cell in rows["steady"]["grid"])


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.array, torch.tensor, tuple])
def test_an_option_that_make_accepts_works_everywhere(convert, tmp_path):
    given = {
        "snr_db": convert([1.0, 5.0, 9.0]),
        "threshold_range": convert([2.0**-13, 2.0**13]),
        "num_nodes": np.int64(3),
    }
    run = aloha_agents.train(out=tmp_path / "run", steps=100, num_envs=2, episodes=2, max_episode_steps=2, **given)
    aloha_agents.train(out=run, resume=True, **given)
    judged = aloha_agents.evaluate(run, episodes=2, **given)
    results = aloha_agents.benchmark(MAIN, [run], out=tmp_path / "out", episodes=2, jobs=1, **given)
    assert judged["rows"][0]["score"] == results["rows"][0]["score"]
    assert json.loads(json.dumps(results))["options"][MAIN]["snr_db"] == [1, 5, 9]


@pytest.mark.slow
def test_runs_must_share_their_task_options_but_not_their_threads(tmp_path):
    def run(name, seed, **options):
        tiny = {"steps": 100, "num_envs": 2, "episodes": 2, "max_episode_steps": 2}
        return aloha_agents.train(out=tmp_path / name, seed=seed, **tiny, **options)

    plain, threaded, other = run("plain", 0), run("threaded", 1, num_threads=1), run("other", 0, snr_db=3)
    results = aloha_agents.benchmark(policies={"one": threaded, "both": [plain, threaded]}, **QUICK)
    assert [row["runs"] for row in results["rows"]] == [1, 2]
    assert aloha_agents.train(out=threaded, resume=True, num_threads=2) == threaded
    with pytest.raises(ValueError, match=r"were trained with different values of snr_db: give .* --standard"):
        aloha_agents.benchmark(policies=[plain, other], **QUICK)


def test_validation_plays_no_episode_that_is_reported_later(command):
    def by_hand(first_seed):
        env, scores = gymnasium.make(MAIN), []
        for seed in (first_seed, first_seed + 1):
            optimum = env.reset(seed=seed)[1]["optimal_sum_rate"]
            action = env.unwrapped.encode_action(2.9, 0.027)
            scores.append(np.mean([env.step(action)[1] for _ in range(100)]) / optimum)
        return pytest.approx(np.mean(scores), rel=1e-5)

    results = aloha_agents.benchmark(MAIN, [steady], episodes=2, validation=True, jobs=1)
    (row,) = results["rows"]
    assert (row["score"]["value"], row["grid"]) == (by_hand(1_000_000), [])
    assert row["score"]["value"] != by_hand(2_000_000)
    evaluated = aloha_agents.evaluate(steady, task=MAIN, episodes=2, validation=True)
    assert evaluated["rows"][0]["score"] == row["score"]
    assert "2 validation episodes" in command("evaluate", PAPER, "--episodes", 2, "--validation")[1]


@pytest.mark.parametrize(
    ("given", "footnote"),
    [
        ({}, "Protocol 3: 256 test episodes"),
        ({"snr_db": 3}, "Protocol 3, with changed options: 256 test episodes"),
        ({"episodes": 40}, "Protocol 3, with fewer episodes than the standard: 40 test episodes"),
        ({"episodes": 40, "snr_db": 3}, "Protocol 3, with changed options and fewer episodes than the standard: 40"),
        ({"validation": True}, "Protocol 3, for tuning and not for publishing: 256 validation episodes"),
    ],
)
def test_the_footnote_says_what_keeps_a_result_from_being_standard(given, footnote):
    results = aloha_agents.benchmark(PAPER, ["oracle-theorem"], jobs=1, **given)
    assert footnote in str(results)
    assert results["protocol"]["standard"] == (not given)


def test_a_comparison_names_the_controllers_that_it_lacks():
    def shown(policies):
        return str(aloha_agents.benchmark(MAIN, policies, episodes=2, grid_episodes=0, jobs=1))

    assert f"did not play on {MAIN}: estimator." in shown([steady, "random"])
    assert "did not play" not in shown([steady, "estimator"])
    assert "did not play" not in shown(["fixed", "random"])
    assert "did not play" not in shown({"mine": steady, "theirs": "estimator"})


def test_the_error_of_a_policy_names_its_line():
    def needs_powers(view):
        return lambda observation: view.decode_observation(observation).power / 2

    line = needs_powers.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=rf"TypeError.* at .*test_benchmarking\.py, line {line}\b"):
        aloha_agents.benchmark("SlottedAlohaCounts-v0", [needs_powers], episodes=2, grid_episodes=0, jobs=1)


def test_the_title_leaves_out_the_threads():
    results = aloha_agents.benchmark(PAPER, ["fixed"], episodes=2, jobs=1, num_threads=2, snr_db=3)
    assert str(results).startswith(f"{PAPER} (snr_db=3)\n")


def test_a_grid_cell_is_the_task_with_those_pins():
    options = QUICK | {"grid_episodes": 20}
    (row,) = aloha_agents.benchmark(MAIN, [steady], **options)["rows"]
    assert len(row["grid"]) == 15
    for cell in row["grid"]:
        count = cell["num_nodes"]
        rate = exact_rate(count, cell["snr_db"], 2.9, 0.027)
        best = aloha_env.theory.max_sum_rate(count, cell["snr_db"])
        assert cell["score"] == pytest.approx(rate / best, abs=SIGMAS * np.sqrt(2 * rate / 40_000) / best + 1e-9)


class Tags(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.mark.slow
def test_reports_keep_a_users_name_as_text(tmp_path):
    results = aloha_agents.benchmark(MAIN, {AWKWARD_NAME: steady, "fixed": "fixed"}, out=tmp_path, **QUICK)
    assert json.loads((tmp_path / "benchmark.json").read_text())["rows"] == results["rows"]
    page = Tags((tmp_path / "benchmark.html").read_text())
    assert AWKWARD_NAME in page.text
    assert "script" not in page.tags
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert sum(link.startswith("data:image/png") for link in page.links) == 3
    with (tmp_path / "benchmark.csv").open() as file:
        first = next(csv.DictReader(file))
    assert (first["protocol_standard"], first["options"]) == ("False", '{"max_episode_steps": 10}')
    assert (first["policy"], float(first["score"])) == ("'" + AWKWARD_NAME, results["rows"][0]["score"]["value"])
    latex = (tmp_path / "benchmark.tex").read_text()
    assert r"\textbackslash{}input\{a\}\_\$x\textasciicircum{}\{\$ \textbar{} 50\% \&" in latex
    assert r"\<script\>" in as_markdown(results)
    assert r"\| 50%" in as_markdown(results)


@pytest.mark.slow
def test_a_stored_cell_is_not_reused_for_a_changed_policy_or_scenario(tmp_path, monkeypatch):
    def row(policy, **options):
        return aloha_agents.benchmark(PAPER, {"mine": policy}, out=tmp_path, overwrite=True, **QUICK, **options)[
            "rows"
        ][0]

    for good, bad in [
        (functools.partial(with_prob, 0.027), functools.partial(with_prob, 0.2)),
        ("oracle-theorem", "random"),
    ]:
        assert row(good)["score"]["value"] > 0.9 > row(bad)["score"]["value"]
    monkeypatch.syspath_prepend(tmp_path)
    for level, rate in [(0, 0.5253), (20, 1.4007)]:
        (tmp_path / "edited.py").write_text(f"import aloha_env\ndef draw(rng): return aloha_env.Network(50, {level})")
        monkeypatch.delitem(sys.modules, "edited", raising=False)
        assert row("random", scenario="edited:draw")["reference"] == pytest.approx(rate, abs=1e-4)


def test_a_users_policy_is_not_displaced_by_a_baseline_of_its_name():
    with pytest.raises(ValueError, match="two policies are called 'estimator'"):
        aloha_agents.benchmark(PAPER, {"estimator": steady, "baselines": "baselines"}, **QUICK)


def test_each_episode_gets_its_own_plain_function():
    def good_once(env):
        probs = iter([0.027] + [1] * 9)
        return lambda observation: env.encode_action(2.9, next(probs))

    (row,) = aloha_agents.benchmark(PAPER, [good_once], **QUICK)["rows"]
    assert row["trace"]["score"] == pytest.approx([1] + [0] * 9, abs=0.15)


def with_prob(prob, env):
    return lambda observation: env.encode_action(2.9, prob)


@pytest.mark.slow
def test_a_users_module_and_its_errors(command, refusal, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    monkeypatch.setattr(sys, "path", list(sys.path))
    words = ("--episodes", 4, "--grid-episodes", 0, "--quiet", "--out", tmp_path, "--overwrite")
    status, output, _ = command("benchmark", "--policies", "mine=custom_controller:IdleSteering", "random", *words)
    assert status == 0
    assert "mine" in output
    assert "the policy 'math:sqrt' failed on SlottedAloha-v0" in refusal("benchmark", "--policies", "math:sqrt", *words)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_killed_benchmark_resumes_from_its_finished_cells(tmp_path):
    words = ["benchmark", "--tasks", MAIN, "--episodes", "64", "--grid-episodes", "0", "--jobs", "1", "--out", tmp_path]
    with subprocess.Popen([sys.executable, "-m", "aloha_agents", *words], stderr=subprocess.DEVNULL) as process:
        while len(list(tmp_path.glob("cells/*.npz"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    damaged, *whole = tmp_path.glob("cells/*.npz")
    assert not (tmp_path / "benchmark.json").exists()
    damaged.write_bytes(damaged.read_bytes()[:100])
    stamps = [file.stat().st_mtime_ns for file in whole]
    resumed = aloha_agents.benchmark(MAIN, episodes=64, grid_episodes=0, jobs=2, out=tmp_path)
    assert [file.stat().st_mtime_ns for file in whole] == stamps
    assert resumed == aloha_agents.benchmark(MAIN, episodes=64, grid_episodes=0, jobs=1)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results_without_a_shared_disk(tmp_path, monkeypatch, small_run, dask_cluster):
    (tmp_path / "workers").mkdir()
    (tmp_path / "client").mkdir()
    monkeypatch.chdir(tmp_path / "workers")
    with dask_cluster(1, 2) as cluster:
        # Relative paths now mean something else to the workers than to the client.
        monkeypatch.chdir(tmp_path / "client")
        shutil.copytree(small_run, "run")
        policies, address = ["run", "estimator", "random"], cluster.scheduler_address
        remote = aloha_agents.benchmark(policies=policies, out="out", scheduler=address, **QUICK | {"jobs": None})
        aloha_agents.train_seeds(out="seeds", seeds=[0, 1], scheduler=address, steps=6400, num_envs=32, episodes=8)
        assert cluster.scheduler.n_tasks >= 7
    assert remote == aloha_agents.benchmark(policies=policies, **QUICK)
    assert not list((tmp_path / "workers").iterdir())
    assert_equal_trees(aloha_agents.load("seeds/seed-0").arrays, aloha_agents.load(small_run).arrays)
    assert list((tmp_path / "client" / "seeds" / "seed-0" / "tensorboard").iterdir())


def test_the_protocol_is_frozen_where_nodes_decide():
    churn = aloha_env.array_env(1, "SlottedAlohaChurn-v0")
    churn.reset(seed=protocol.TEST_SEEDS)
    sizes = [churn.step(np.zeros((1, 50), int))[4]["num_nodes"][0] for _ in range(3000)]
    references = gymnasium.make_vec("SlottedAlohaCoexist-v0", 4).reset(seed=protocol.TEST_SEEDS)[1]["optimal_sum_rate"]
    assert (sizes[::1000], references.round(4).tolist()) == ([10, 12, 12], [0.6667, 0.6, 1.0, 0.7805])


def test_the_protocol_is_frozen_for_bursts_of_devices():
    env = gymnasium.make(RACH)
    env.reset(seed=protocol.TEST_SEEDS)
    (network,) = env.unwrapped.networks
    assert (network.num_nodes, network.bursts) == (14_767, (aloha_env.Burst(128, 1946),))


@pytest.mark.parametrize("factory", [lambda view: lambda seen: np.zeros(2) + np.zeros(3), lambda view: [][0]])
def test_an_error_in_a_users_policy_names_its_line(factory):
    with pytest.raises(ValueError, match=rf"test_benchmarking.py, line {factory.__code__.co_firstlineno}"):
        aloha_agents.benchmark(PAPER, [factory], episodes=2, jobs=1)


def test_a_fault_in_a_baseline_of_ours_is_not_called_the_users_mistake(monkeypatch):
    monkeypatch.setattr(FixedBarring, "act", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        aloha_agents.benchmark("SlottedAlohaRach-v0", ["fixed"], episodes=2, grid_episodes=0, jobs=1)
