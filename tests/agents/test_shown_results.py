"""Results show themselves, and long calls show their progress to whoever is watching."""

import copy
import csv
import io
import json
import pickle
import sys
import types

import pytest
from released.releases import folder_of

import aloha_agents
import aloha_baselines
from aloha_baselines import storage
from aloha_baselines.reporting.overview import overview
from aloha_baselines.reporting.tables import by_task

PAPER = "SlottedAlohaPaper-v0"
QUICK = {"episodes": 2, "grid_episodes": 0, "jobs": 1}


def timid(view):
    return lambda observation: view.encode_action(3, 0.005)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shown")


@pytest.fixture(scope="module")
def results(folder):
    """A run of release 0.2.0 stands for an agent with hand-made features, whatever is shipped later."""
    runs = {"designed": folder_of("0.2.0") / "ppo", "<b>mine</b>": timid, "other": "SlottedAloha-v0", "fixed": "fixed"}
    return aloha_agents.benchmark("SlottedAloha-v0", runs, standard=True, out=folder, max_episode_steps=10, **QUICK)


def test_results_are_still_a_dictionary(results):
    plain = dict(results)
    assert isinstance(results, dict)
    assert results == plain
    assert json.dumps(results) == json.dumps(plain)
    for twin in (pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        assert (twin, str(twin)) == (plain, str(results))


def test_results_print_as_a_short_table(results):
    text = str(results)
    assert text == repr(results)
    assert len(text) < 2000
    assert "sum rate (bit/s/Hz)" in text
    for row in results["rows"]:
        lines = [line for line in text.splitlines() if line.startswith(f"{row['policy']}  ")]
        assert len(lines) == row["shown"]
        assert all(f"{row['score']['value']:.4f} [" in line and f"{row['sum_rate']:.4f}" in line for line in lines)


def test_the_reason_why_a_score_does_not_count_is_under_the_table():
    def hog(view):
        return lambda observation: 1

    results = aloha_agents.benchmark("SlottedAlohaChurn-v0", [hog], max_episode_steps=20, **QUICK)
    _, headings, line, reason, *_ = str(results).splitlines()
    assert "does not count" in line
    assert len(headings) < 130
    assert reason.startswith("hog does not count: fairness 0.000 is 0.800 under 0.800")


def test_many_tasks_print_as_the_overview():
    tasks = ["SlottedAloha-v0", PAPER, "SlottedAlohaDrift-v0", "SlottedAlohaCounts-v0"]
    text = str(aloha_agents.benchmark(tasks, [timid, "fixed"], max_episode_steps=2, **QUICK))
    assert [line.split()[0] for line in text.splitlines() if "(timid)" in line] == tasks


def test_a_notebook_gets_a_table_in_which_names_stay_text(results):
    html = results._repr_html_()
    assert html.count("<tr>") == 1 + sum(row["shown"] for row in results["rows"])
    assert "&lt;b&gt;mine" in html
    assert "<b>" not in html


def test_results_that_were_taken_apart_still_print(results):
    changed = copy.deepcopy(results)
    del changed["protocol"]
    assert (repr(changed), changed._repr_html_()) == (repr(dict(changed)), None)


def test_the_frame_has_the_rows_and_columns_of_the_csv_file(results, folder):
    frame = results.to_frame()
    assert list(frame["policy"]) == [row["policy"] for row in results["rows"]]
    assert list(frame["score"]) == [row["score"]["value"] for row in results["rows"]]
    assert list(frame.columns) == next(csv.reader((folder / "benchmark.csv").read_text().splitlines()))


def test_the_overview_has_a_users_policy_though_others_beat_it(results):
    _, *lines = overview(by_task(results))
    (mine,) = [line for line in lines if "mine" in line[3]]
    assert len(lines) == 3
    assert mine[5].startswith("loses")


def test_every_output_says_which_agents_have_hand_made_features(results, folder):
    flags = results.to_frame().set_index("policy")["hand_made_features"]
    assert flags["designed"] and flags[["<b>mine</b>", "fixed"]].isna().all()
    assert "designed, hand-made features" in overview(by_task(results))[1][3]
    files = [(folder / f"benchmark.{suffix}").read_text() for suffix in ("md", "tex", "html")]
    for text in (str(results), results._repr_html_(), *files):
        assert "learned, hand-made features" in text


def test_general_features_are_not_hand_made():
    results = aloha_agents.evaluate(folder_of("0.2.0") / "dqn", episodes=2, max_episode_steps=2)
    assert aloha_agents.load(folder_of("0.2.0") / "dqn").about["recipe"]["features"] == "general"
    assert results["rows"][0]["hand_made_features"] is False
    assert "hand-made" not in str(results).lower()


def test_results_from_before_features_were_recorded_claim_nothing(results, tmp_path):
    rows = [{key: value for key, value in row.items() if key != "hand_made_features"} for row in results["rows"]]
    old = results | {"rows": rows, "format": "aloha-env results", "format_version": 4}
    (tmp_path / "old.json").write_text(json.dumps(old))
    assert {row["hand_made_features"] for row in storage.read_results(tmp_path / "old.json")["rows"]} == {None}


class Terminal(io.StringIO):
    def isatty(self):
        return True


CALLS = {
    "benchmark": lambda **given: aloha_agents.benchmark(PAPER, ["fixed"], max_episode_steps=2, **QUICK, **given),
    "evaluate": lambda **given: aloha_agents.evaluate(timid, task=PAPER, episodes=2, max_episode_steps=2, **given),
    "tune": lambda **given: aloha_baselines.tune(
        PAPER, "fixed", generations=2, episodes=2, max_episode_steps=1, **given
    ),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("place", "given", "is_shown"),
    [
        ("terminal", {}, True),
        ("notebook", {}, True),
        ("pipe", {}, False),
        ("terminal", {"progress": False}, False),
        ("pipe", {"progress": True}, True),
    ],
)
def test_progress_shows_where_somebody_is_watching(call, place, given, is_shown, monkeypatch):
    stream = Terminal() if place == "terminal" else io.StringIO()
    monkeypatch.setattr(sys, "stderr", stream)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel.zmqshell", types.ModuleType("zmqshell"))
    CALLS[call](**given)
    assert ("100%" in stream.getvalue()) == is_shown


@pytest.mark.slow
@pytest.mark.parametrize("quiet", [[], ["--quiet"]])
def test_a_command_shows_progress_in_a_terminal_unless_quiet(quiet, command, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    words = ("--task", PAPER, "--steps", 256, "--num-envs", 8, "--episodes", 2, "--out", tmp_path)
    errors = command("train", *words, *quiet)[2]
    assert ("training: 100%" in errors, "scoring: 100%" in errors) == (not quiet, not quiet)
