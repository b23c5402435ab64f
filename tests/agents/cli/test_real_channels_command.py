"""The command on networks that no formula covers."""

import json

import numpy as np
import pytest
from helpers import ROOT, SIGMAS, as_json

import aloha_agents
from aloha_agents.cli.nodes_file import estimate_rician_k
from aloha_env import Network, simulate, theory
from aloha_env.search import Search


def answer(command, *words):
    return as_json(command, "optimum", *words, "--quiet")


@pytest.mark.parametrize("network", [Network(50, 20), Network(30, -5), Network(snr_db=[25] * 5 + [0] * 45)])
def test_the_search_finds_the_exact_memoryless_optimum(network):
    threshold, probs = Search(network, np.ones(1), lambda trial: trial.sum_rate, 50_000).best()
    run = simulate(network, threshold, probs, 10**6 // int(1 + network.num_nodes * probs[0]), 1)
    assert run.sum_rate > 0.99 * theory.memoryless_optimum(network).sum_rate - SIGMAS * run.sum_rate_se


@pytest.mark.slow
def test_optimum_says_what_theorem_3_would_lose(command, monkeypatch):
    words = ("--num-nodes", 50, "--snr-db", 10, "--rician-k", 10, "--cutoff-phase", 3)
    found, capacity = answer(command, *words), theory.max_sum_rate(50, 10)
    # A literal simulator and a coarse search gave 0.98 C and 1.21 C.
    assert found["theorem_3_setting"]["sum_rate"] / capacity == pytest.approx(0.975, abs=0.01)
    assert found["sum_rate"] / capacity > 1.2
    assert (
        found["theorem_3_loss"]["low"]
        < 1 - found["theorem_3_setting"]["sum_rate"] / found["sum_rate"]
        < found["theorem_3_loss"]["high"]
    )
    run = simulate(
        Network(50, 10, rician_k=10), found["threshold"], found["transmit_probs"], 4 * 10**6, 7, warmup_slots=2000
    )
    low, high = found["sum_rate_interval"]
    assert low - SIGMAS * run.sum_rate_se < run.sum_rate < high + SIGMAS * run.sum_rate_se
    assert found["window_fairness"] == pytest.approx(run.fairness, abs=0.01)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    _, output, progress = command("optimum", *words)
    assert f"would lose {found['theorem_3_loss']['value']:.1%}" in output
    assert "searching" in progress


@pytest.mark.slow
def test_optimum_answers_for_collisions_queues_and_a_floor(command):
    collisions = answer(command, "--num-nodes", 20, "--snr-db", 0, "--receiver", "collision")
    assert collisions["throughput"] == pytest.approx(0.95**19, rel=0.01)
    queues = answer(command, "--num-nodes", 20, "--snr-db", 10, "--arrival-rate", 0.01, "--packet-bits", 1)
    assert (queues["sum_rate"], queues["mean_backlog"] < 2) == (pytest.approx(0.2, rel=0.02), True)
    free, fair = (
        answer(command, "--nodes", ROOT / "examples" / "nodes.csv", "--ack-loss", 0.1, *floor)
        for floor in ([], ["--fairness-floor", 0.8])
    )
    exact = theory.fair_optimum(Network(snr_db=fair["network"]["snr_db"]), 0.8)
    assert free["fairness"] < 0.5 < 0.78 < fair["fairness"]
    assert fair["sum_rate"] == pytest.approx(0.9 * exact.sum_rate, rel=0.08)


def test_simulate_and_a_configuration_file_take_the_channel(command, tmp_path):
    (tmp_path / "c.toml").write_text("num_nodes = 50\nsnr_db = 20\nrician_k = 10\nack-loss = 0.5\n")
    found = json.loads(command("simulate", "--config", tmp_path / "c.toml", "--json")[1])
    assert found["measured"]["sum_rate"] / theory.max_sum_rate(50, 20) == pytest.approx(1.24 / 2, abs=0.01)
    assert (found["predicted"], "paper's channel only" in found["note"]) == (None, True)


def rician_powers(k, shape, rng):
    return np.abs(np.sqrt(k) + (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)) ** 2


@pytest.mark.parametrize("rows", [3, 300])
@pytest.mark.parametrize("k", [2, 10])
def test_the_rician_factor_is_estimated_from_short_and_long_logs(k, rows):
    rng, count = np.random.default_rng(0), 30_000 // rows
    powers = rician_powers(k, (count, rows), rng) * rng.lognormal(0, 2, (count, 1))
    assert estimate_rician_k(np.repeat(np.arange(count), rows), powers.ravel()) == pytest.approx(k, rel=0.08)


def test_a_log_offers_its_rician_factor(command, refusal, tmp_path):
    levels = 10 * np.log10(rician_powers(6, 4000, np.random.default_rng(0)))
    (tmp_path / "log.csv").write_text(
        "device_id,snr\n" + "".join(f"d{row % 4},{one:.1f}\n" for row, one in enumerate(levels))
    )
    words = ("simulate", "--nodes", tmp_path / "log.csv", "--device-column", "device_id", "--slots", 100, "--json")
    _, output, errors = command(*words)
    assert (json.loads(output)["network"]["rician_k"], "give --rician-k log" in errors) == (0, True)
    assert json.loads(command(*words, "--rician-k", "log")[1])["network"]["rician_k"] == pytest.approx(6, rel=0.1)
    assert "needs --nodes with a log" in refusal(
        "simulate", "--nodes", ROOT / "examples" / "nodes.csv", "--rician-k", "log"
    )


@pytest.mark.slow
def test_a_run_on_placed_nodes_opens_without_its_scenario(command, tmp_path):
    flags = ("--scenario", "placed", "--shadowing-db", 4, "--num-nodes", 20, "--max-episode-steps", 5, "--episodes", 2)
    assert command("train", *flags, "--steps", 200, "--num-envs", 8, "--out", tmp_path)[0] == 0
    assert (
        aloha_agents.evaluate(tmp_path, episodes=2)["rows"]
        == json.loads((tmp_path / "results.json").read_text())["rows"]
    )


def test_on_channel_starving_the_weak_buys_rate_but_no_score():
    pins = {"num_nodes": 140, "snr_db": 6, "rician_k": 17, "fading_correlation": 0.99, "snr_spread_db": 5.5}

    free, ruled = (
        aloha_agents.benchmark(
            "SlottedAlohaChannel-v1", ["oracle-search"], episodes=4, jobs=1, ack_loss=0, fairness_floor=floor, **pins
        )["rows"][0]
        for floor in (1e-9, 0.5)
    )
    assert free["rate_ratio"] > 1.2 * ruled["rate_ratio"]
    assert free["metrics"]["fairness"] < 0.25 < 0.47 < ruled["metrics"]["fairness"]
    assert free["rate_ratio"] * (free["metrics"]["fairness"] / 0.5) ** 1.5 < ruled["score"]["value"] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "flag", "value", "share"), [(1000, "--ack-loss", 0.9, 0.1), (5, "--fading-correlation", 1, 1)]
)
def test_optimum_is_not_misled_by_first_decodings_or_by_lasting_fades(command, count, flag, value, share):
    found, best = (
        answer(command, "--num-nodes", count, "--snr-db", 10, flag, value),
        theory.memoryless_optimum(Network(count, 10)),
    )
    low, high = found["sum_rate_interval"]
    assert found["sum_rate"] == pytest.approx(share * best.sum_rate, abs=high - low + 0.002 * found["sum_rate"])
    assert found["threshold"] == pytest.approx(best.threshold, rel=0.3)
