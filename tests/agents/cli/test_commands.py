import csv
import logging
import os

import numpy as np
import pytest
from helpers import ROOT, SIGMAS, as_json, exact_rate, python

from aloha_agents.cli import main
from aloha_agents.cli.commands import HANDLERS
from aloha_baselines.figures import FIGURES
from aloha_env import Network, simulate

NETWORK = ("--num-nodes", "50", "--snr-db", "20")


@pytest.mark.slow
def test_optimum_gives_the_setting_and_three_references(command):
    answer = as_json(command, "optimum", *NETWORK)
    assert (answer["threshold"], *answer["transmit_probs"]) == pytest.approx((25.57751213728, 0.02078193687848))
    rates = [answer[name]["sum_rate"] for name in ("paper_optimum", "memoryless_optimum", "scheduled_ceiling")]
    assert np.array(rates) / 1.400673 == pytest.approx([1, 1.010, 2.62], abs=2e-3)
    assert "Set threshold = 25.578 and q = 0.020782" in command("optimum", *NETWORK)[1]


def test_optimum_says_when_a_shape_cannot_reach_the_maximum(command):
    output = command("optimum", "--num-nodes", "1e1", "--snr-db", "20", "--cutoff-phase", "6")[1]
    assert "out of reach" in output
    assert "C = 1.4007" in output


@pytest.mark.parametrize("level", ["-10", "-1e1", "\N{MINUS SIGN}10"])
def test_negative_numbers_are_not_flags(command, level):
    found = as_json(command, "optimum", "--num-nodes", "50", "--snr-db", level)
    assert found["sum_rate"] == pytest.approx(exact_rate(50, -10, found["threshold"], found["transmit_probs"][0]))


@pytest.mark.slow
@pytest.mark.parametrize(("count", "level", "cutoff"), [(10, 20, 6), (201, 20, 6), (201, 0, 4), (300, -5, 3)])
def test_the_sum_rate_of_an_optimum_is_what_its_setting_gives(command, count, level, cutoff):
    found = as_json(command, "optimum", "--num-nodes", count, "--snr-db", level, "--cutoff-phase", cutoff)
    run = simulate(Network(count, level), found["threshold"], found["transmit_probs"], 10**6, seed=1)
    assert (found["sum_rate"], found["throughput"]) == pytest.approx((run.sum_rate, run.throughput), rel=0.015)


def test_simulate_prints_measured_beside_predicted(command):
    words = ("simulate", "--num-nodes", "2000", "--snr-db", "10", "--cutoff-phase", "2", "--slots", "1e6")
    answer = as_json(command, *words)
    assert answer["predicted"]["sum_rate"] == pytest.approx(0.7268619107575)
    measured = answer["measured"]
    assert measured["sum_rate"] == pytest.approx(0.72686, abs=SIGMAS * measured["sum_rate_se"])
    line = next(line for line in command(*words)[1].splitlines() if line.startswith("sum_rate"))
    assert line.split()[1::2] == [f"{measured['sum_rate']:.5g}", "0.72686"]
    assert line.endswith("bit/s/Hz")


def test_every_reference_of_optimum_has_units_and_says_what_it_assumes(command):
    output = command("optimum", "--nodes", ROOT / "examples" / "nodes.csv")[1] + command("optimum", *NETWORK)[1]
    assert output.count("sum rate (bit/s/Hz)  throughput (packets/slot)") == 2
    for name in ("paper optimum", "memoryless optimum", "scheduled ceiling", "best with fairness"):
        assert output.count(f"\n- {name}: ") == output.count(f"\n{name} ") > 0


@pytest.mark.parametrize(
    ("words", "assumed"),
    [
        ([], "nodes that always have a packet"),
        (["--arrival-rate", 0.001], "queues that are stable"),
        (["--receiver", "collision"], "The prediction is exact"),
        (["--receiver", "collision", "--cutoff-phase", 2], "backoff phases to be independent"),
    ],
)
def test_simulate_says_what_its_prediction_assumes(command, words, assumed):
    setting = ("--threshold", 1, "--transmit-probs", 0.02, "--slots", 100)
    assert assumed in command("simulate", *NETWORK, *setting, *words)[1]


def test_simulate_shows_the_exact_rate_that_optimum_promised(command):
    words = ("--num-nodes", 80, "--snr-db", 5)
    promised = as_json(command, "optimum", *words)
    mu, (prob,) = promised["threshold"], promised["transmit_probs"]
    exact = exact_shares([5] * 80, mu, np.full((1, 1), prob)).sum() * np.log2(1 + mu)
    assert promised["achieved_sum_rate"] == pytest.approx(exact)
    assert as_json(command, "simulate", *words, "--slots", 100)["exact_sum_rate"] == pytest.approx(exact)
    output = command("simulate", *words, "--slots", 100)[1]
    assert f"a sum rate of {exact:.5g}" in output
    assert "approximation for many nodes" in output
    assert as_json(command, "simulate", *words, "--slots", 100, "--cutoff-phase", 1)["exact_sum_rate"] is None


def test_simulate_a_burst_without_a_prediction(command):
    words = (
        "simulate",
        *NETWORK,
        "--burst",
        "0",
        "500",
        "--threshold",
        "1",
        "--transmit-probs",
        "0.1",
        "--slots",
        "1e4",
    )
    answer = as_json(command, *words)
    assert (answer["measured"]["traffic"]["delivered"], answer["predicted"]) == (50, None)
    assert "No prediction" in command(*words)[1]


def test_small_networks_are_told_that_the_theory_fits_poorly(command):
    few = ("--num-nodes", 3, "--snr-db", 20)
    for name in ("optimum", "simulate"):
        assert "assumes many nodes" in command(name, *few)[1]
        assert "assumes many nodes" not in command(name, *NETWORK)[1]


def exact_shares(levels, mu, prob):
    """Each node's throughput without backoff, for settings [..., 1, 1]."""
    snrs = 10 ** (np.array(levels) / 10)
    clear = 1 - prob * mu / (mu + snrs[:, None] / snrs) * (1 - np.eye(len(snrs)))
    return (prob * np.exp(-mu / snrs[:, None]))[..., 0] * clear.prod(axis=-1)


@pytest.mark.parametrize("floor", [None, 0.5, 0.9])
def test_optimum_recommends_the_best_setting_for_unequal_nodes(command, floor):
    words = ("optimum", "--nodes", ROOT / "examples" / "nodes.csv", *["--fairness-floor", floor] * bool(floor))
    answer = as_json(command, *words)
    levels, (prob,) = answer["network"]["snr_db"], answer["transmit_probs"]
    mu, probs = (
        part[..., None, None] for part in np.meshgrid(np.geomspace(1e-3, 300, 400), np.geomspace(0.01, 1, 100))
    )
    shares = exact_shares(levels, mu, probs)
    fair = shares.sum(-1) ** 2 >= (floor or 0) * 6 * (shares**2).sum(-1)
    best = (shares.sum(-1) * np.log2(1 + mu[..., 0, 0]))[fair].max()
    assert best <= answer["sum_rate"] < 1.02 * best
    assert answer["node_throughput"] == pytest.approx(exact_shares(levels, answer["threshold"], prob))
    assert answer["fairness"] >= (floor or 0)
    output = command(*words)[1]
    assert ("starved" in output, f"best with fairness {floor or 0.9}" in output) == (floor != 0.9, True)


@pytest.mark.slow
def test_a_console_that_cannot_show_a_name(tmp_path):
    words = ["-m", "aloha_agents", "benchmark", "--policies", "PPO μ=random", "--tasks", "SlottedAlohaPaper-v0"]
    words += ["--episodes", 2, "--jobs", 1, "--out", tmp_path]
    output = python(*words, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "PPO \\u03bc" in output
    assert r"PPO $\mu$" in (tmp_path / "benchmark.tex").read_text("ascii")


def test_a_nodes_file_reaches_simulate(command):
    answer = as_json(command, "simulate", "--nodes", ROOT / "examples" / "nodes.csv", "--slots", "1e4")
    assert answer["network"]["snr_db"] == [24.5, 18, 12.25, 9.5, 2, -3.5]
    assert np.argmax(answer["measured"]["node_throughput"]) == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["optimun"], "did you mean 'optimum'?"),
        (["optimum"], "--num-nodes and --snr-db"),
        (["optimum", "--num-node", "5"], "did you mean '--num-nodes'?"),
        (["optimum", "--num-nodes", "2.5", "--snr-db", "0"], "whole number from 1 to 10,000,000, got 2.5"),
        (["optimum", "--num-nodes", "five"], "got 'five'"),
        (["optimum", *NETWORK, "--rician-k", "high"], "got 'high'"),
        (["optimum", *NETWORK, "--backoff", "1", "2"], "backoff must hold numbers"),
        (["simulate", *NETWORK, "--slots", "nan"], "got nan"),
        (["simulate", *NETWORK, "--transmit-probs", "0.1"], "needs a threshold"),
        (["simulate", *NETWORK, "--arrival-rate", "0.001"], "no default setting"),
        (["train", "--task", "SlottedAlohaFiar-v0"], "did you mean 'SlottedAlohaFair-v0'?"),
        (["train", "--task", "Mine-v0"], "Give a task of your own as MODULE:ID"),
        (["train", "--total-timesteps=10"], "did you mean '--steps'?"),
        (["train", "--gamma", "2"], "gamma must be a number from 0 to 1, got 2"),
        (["train", "--jump-prob", "0.1"], "unknown option 'jump_prob'"),
        (["train", "--num-envs", "6e4", "--num-nodes", "1e6"], "the limit is 8 GiB"),
        (["train", "--num-envs", "1e4", "--rollout-steps", "1e5"], "the limit is 8 GiB"),
        (["train", "--task", "SlottedAlohaNodes-v0", "--recipe", "sac"], "discrete actions"),
        (["evaluate", "nowhere"], "is no run folder"),
        (["benchmark", "--policies", "estimater"], "did you mean 'estimator'?"),
        (["benchmark", "--policies", "aloha-q", "--tasks", "SlottedAloha-v0"], "suits none of the tasks"),
        (["benchmark", "--episodes", "1"], "episodes must be a whole number from 2"),
        (["figures", "--only", "2"], "unknown figure '2'"),
    ],
)
def test_a_mistake_gives_one_line_and_leaves_nothing(refusal, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    assert message in refusal(*words)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_help_and_optimum_import_no_heavy_library():
    heavy = {"torch", "stable_baselines3", "matplotlib", "pettingzoo", "jinja2", "cma", "joblib", "filelock"}
    heavy |= {f"scipy.{part}" for part in ("linalg", "optimize", "sparse", "special", "stats")}
    report = f"print('imported:', sorted({heavy} & sys.modules.keys()))"
    code = f"""
import sys, aloha_agents.cli
for words in ("--help", "train --help-all", "optimum --num-nodes 50 --snr-db 10"):
    aloha_agents.cli.main(words.split())
aloha_agents.load("SlottedAloha-v0")
{report}
"""
    python("-c", code)  # Numba imports parts of SciPy when it compiles, so the first run fills its cache.
    output = python("-c", code)
    assert "Set threshold" in output
    assert output.endswith("imported: []\n")


@pytest.mark.slow
def test_figures_have_markers_on_their_curves(command, tmp_path):
    assert command("figures", "--out", tmp_path, "--slots", "2e4", "--jobs", "1", "--quiet")[0] == 0
    for name in FIGURES:
        assert (tmp_path / f"figure_{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"figure_{name}.pdf").read_bytes().startswith(b"%PDF")
    checked = 0
    for name in FIGURES.keys() - {"approximation", "channel"}:
        with (tmp_path / f"figure_{name}.csv").open() as file:
            rows = list(csv.DictReader(file))
        for marker in (row for row in rows if row["source"] == "simulation"):
            same = (row for row in rows if (row["panel"], row["series"]) == (marker["panel"], marker["series"]))
            curve = np.array([(row["x"], row["y"]) for row in same if row["source"] != "simulation"], float).T
            expected = np.interp(float(marker["x"]), *curve)
            # The theory is for many independent nodes: it is 5% low at n = 10, and 10% with six halvings.
            slack = 0.12 if marker["series"] == "K = 6" else 0.06
            assert float(marker["y"]) == pytest.approx(
                expected, abs=slack * expected + 0.005 + SIGMAS * float(marker["standard_error"])
            )
            checked += 1
    assert checked > 350
    with (tmp_path / "figure_channel.csv").open() as file:
        losses = {(row["panel"], row["series"], float(row["x"])): row for row in csv.DictReader(file)}
    # A literal simulator and a coarse search gave 1.23 C against 1.40 C, and 1.01 C for both.
    for k, loss in ((10, 0.12), (0, 0)):
        row = losses["a", "a = 0", k]
        assert float(row["y"]) == pytest.approx(loss, abs=0.02 + SIGMAS * float(row["standard_error"]))


def test_a_quiet_command_leaves_later_warnings_on(command, tmp_path):
    command("benchmark", "--tasks", "SlottedAlohaPaper-v0", "--episodes", 0, "--out", tmp_path, "--quiet")
    assert logging.getLogger("aloha_env").isEnabledFor(logging.WARNING)


@pytest.fixture
def unequal_nodes(tmp_path):
    path = tmp_path / "nodes.csv"
    path.write_text("snr_db\n27\n22.5\n19\n16\n14.5\n12\n9\n7.5\n5\n2\n-1\n-4\n")
    return path


@pytest.mark.parametrize("backoff", [(), ("--cutoff-phase", "3")])
def test_the_note_on_the_papers_error_is_about_the_printed_setting(command, unequal_nodes, backoff):
    answer = as_json(command, "optimum", "--nodes", unequal_nodes, *backoff)
    shortfall = 1 - answer["paper_optimum"]["sum_rate"] / answer["achieved_sum_rate"]
    assert f"The paper's formula assumes many nodes, and is {shortfall:.0%} low here." in answer["notes"]
    assert any("--search" in note for note in answer["notes"]) == bool(backoff)


@pytest.mark.slow
def test_a_search_beats_the_formula_for_a_few_nodes_with_backoff(command, unequal_nodes):
    words = ("optimum", "--nodes", unequal_nodes, "--cutoff-phase", "3")
    by_formula, by_search = as_json(command, *words), as_json(command, *words, "--search")
    assert by_search["sum_rate_interval"][0] > 1.04 * by_formula["achieved_sum_rate"]


@pytest.mark.slow
def test_a_very_short_run_says_so(command, tmp_path):
    printed = command("train", "--steps", 1280, "--episodes", 2, "--max-episode-steps", 5, "--out", tmp_path)[1]
    assert "It had 1,280 of the recipe's 180,000 steps" in printed


def test_a_flag_of_other_commands_names_them(refusal):
    assert "'--jobs': it is a flag of train, benchmark" in refusal("evaluate", "SlottedAloha-v0", "--jobs", 1)


def test_a_fault_of_ours_is_not_shown_as_the_users_mistake(monkeypatch):
    monkeypatch.setitem(HANDLERS, "optimum", lambda options: np.zeros(2) + np.zeros(3))
    with pytest.raises(ValueError, match="broadcast"):
        main(["optimum", "--num-nodes", "5", "--snr-db", "0"])
