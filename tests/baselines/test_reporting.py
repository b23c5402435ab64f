import csv
import shutil
import subprocess

import numpy as np
import pytest

import aloha_agents
import aloha_baselines
import aloha_env
from aloha_baselines import storage
from aloha_baselines.reporting import formats, plots
from aloha_baselines.reporting.overview import overview
from aloha_baselines.reporting.results_table import as_text
from aloha_baselines.reporting.tables import TaskResults

NAMES = "PPO μ=2.9 ρ≥Ω Α ο ς ϑ µ² é Šß – 中文 щ 🙂 \x07 \\ $ { % ~ ^"  # noqa: RUF001


def row(policy, kind, score, gap=(0, 0), runs=1, fair=True, delay=None):
    return {
        "policy": policy,
        "kind": kind,
        "score": {"value": score, "low": score - 0.01, "high": score + 0.01},
        "difference": {"value": np.mean(gap), "low": gap[0], "high": gap[1]},
        "runs": runs,
        "fair_enough": fair,
        "baseline": policy != "ours",
        "extra_information": ["sees the truth"] if kind == "learned oracle" else [],
        "hand_made_features": None,
        "metrics": {"delay": delay},
    }


@pytest.mark.parametrize(
    ("learned", "verdict", "status"),
    [
        (row("ours", "learned", 1.97, (0.4, 0.5), 5), "wins, +0.4500 [+0.4000, +0.5000]", "solved"),
        (row("ours", "user", 1.95, (0.4, 0.5)), "wins, +0.4500 [+0.4000, +0.5000] (only 1 run)", "open"),
        (row("ours", "learned", 1.5, (-0.1, 0.12), 5), "inconclusive, +0.0100 [-0.1000, +0.1200]", "open"),
        (row("ours", "learned", 1.5, (-0.0058, -0.004), 5), "matches, -0.0049 [-0.0058, -0.0040]", "open"),
        (row("ours", "learned", 1.5, (-0.0062, -0.004), 5), "loses, -0.0051 [-0.0062, -0.0040]", "open"),
        (row("ours", "learned", 1.3, (-0.3, -0.1), 5), "loses, -0.2000 [-0.3000, -0.1000]", "open"),
        (row("ours", "learned", 2, (0.4, 0.6), 5, fair=False), "does not count", "open"),
        (row("ours", "learned oracle", 2, (0.4, 0.6), 5), "wins, +0.5000 [+0.4000, +0.6000] (learned oracle)", "open"),
    ],
)
def test_the_overview_follows_its_rules(learned, verdict, status):
    others = [row("top", "oracle", 2), row("rule", "feedback", 1.5, delay=99.6), row("flat", "fixed", 1)]
    others += [row("cheat", "told n", 1.99), row("hog", "feedback", 1.99, fair=False)]
    delay = {"name": "delay", "headline": "delay {:.0f}"}
    _, line = overview([TaskResults("Task-v0", None, {}, "a reference", [delay], True, [learned, *others])])
    assert line[:3] + line[4:] == ["Task-v0", "1.000", "1.500 (rule, delay 100)", "2.000", verdict, status]


def test_a_node_that_keeps_the_channel_is_no_winner():
    def first_comer(env):
        """Sends until it fails, and comes back only after long silence."""
        return lambda seen: int(seen[1] or np.random.rand() < (0.1 if seen[2] < 1 else 1e-4))  # noqa: NPY002

    results = aloha_agents.benchmark("SlottedAlohaNodes-v0", [first_comer, "fixed"], episodes=4, jobs=1)
    assert [row["fair_enough"] for row in results["rows"]] == [False, True]
    assert f"does not count: fairness {results['rows'][0]['metrics']['fairness']:.3f} is 0." in as_text(results)


def test_a_table_names_the_limit_that_was_broken_and_no_other(registries):
    aloha_env.register_task("Impatient-v0", "SlottedAlohaChurn-v0", least_fairness=0, most_starved=1, longest_wait=2)
    results = aloha_agents.benchmark("Impatient-v0", ["fixed"], episodes=2, grid_episodes=0, jobs=1)
    wait = results["rows"][0]["metrics"]["newcomer_wait"]
    assert f"\nfixed does not count: newcomer wait {wait:,.0f} is {wait - 2:,.0f} over 2\n" in as_text(results)


def test_every_text_of_a_user_stays_text(registries, tmp_path):
    aloha_baselines.register_baseline("+rule", lambda view: lambda seen: 0, "SlottedAlohaNodes-v0", kind="=1|<b>")
    aloha_agents.benchmark("SlottedAlohaNodes-v0", {"@best": "fixed", "x": "+rule"}, episodes=2, jobs=1, out=tmp_path)
    _, row = csv.DictReader((tmp_path / "benchmark.csv").read_text().splitlines())
    assert (row["kind"], row["rival"]) == ("'=1|<b>", "'@best")
    assert r"=1\|\<b\>" in (tmp_path / "benchmark.md").read_text()


def test_any_name_becomes_ascii_latex():
    assert formats.latex_escaped("μ=2.9 é ß ≥ 中") == r"$\mu$=2.9 \'{e} {\ss} $\geq$ {[}U+4E2D{]}"
    assert formats.latex_escaped(NAMES).isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_takes_the_tables(tmp_path):
    policies = {NAMES + "".join(map(chr, range(0x370, 0x400))): "fixed"}
    aloha_agents.benchmark("SlottedAlohaPaper-v0", policies, episodes=2, jobs=1, out=tmp_path)
    document = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{benchmark}\end{document}"
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", document], cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0, done.stdout[-900:]


def test_an_archive_from_an_old_numpy_loses_its_stray_array(tmp_path):
    storage.write_archive(tmp_path / "old.npz", "cell", {}, {"allow_pickle": np.array(False), "score": np.ones(2)})
    assert list(storage.read_archive(tmp_path / "old.npz", "cell")[1]) == ["score"]


def test_the_plot_of_a_burst_ends_with_it_and_shows_losses_as_deep_as_its_peak():
    trace = {"slots": list(range(100, 10_100, 100)), "score": [0, 10, -60, 4] + [0] * 96}
    (axes,) = plots.traces([row("ours", "user", 1) | {"trace": trace}], steady=False).axes
    assert 400 <= axes.get_xlim()[1] < 1000
    assert axes.get_ylim()[0] == -10
