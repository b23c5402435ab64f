"""The results behind the manual's tables: a file for each task in the folder scoreboard/.

Each is a results file, as the benchmark writes them, so it has that format's version and migrations. Its rows have no
traces and no grids. It adds "entries", which say for each row where it came from.
"""

import json
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict, cast

from aloha_baselines import baseline_names, storage
from aloha_baselines.benchmark.comparison import RANKED_KINDS
from aloha_baselines.benchmark.protocol import PROTOCOL_VERSION, TEST_SEEDS
from aloha_baselines.records import Results, Row
from aloha_baselines.registry import SHIPPED
from aloha_env.tasks import ALL_TASKS
from manual.names import ROOT, short_name

FOLDER = ROOT / "scoreboard"
EPISODES = 1024
_DECIMALS = 6
_BY_TASK = ("options", "definitions", "references", "metrics", "steady")


class Entry(TypedDict):
    """The command that repeats a row, the version of aloha-env that measured it, and an outsider's sentence on it."""

    command: str
    version: str
    about: str


class Board(Results):
    """One task's results, with an entry for each row by its policy's name."""

    entries: dict[str, Entry]


def read_board(task_id: str, folder: Path = FOLDER) -> Board:
    return cast(Board, storage.read_results(folder / f"{task_id}.json"))


def best_baseline(rows: list[Row]) -> str | None:
    """The name of the best classical policy that knows no more than an agent, and keeps the task's limits."""
    ranked = [row for row in rows if row["baseline"] and row["kind"] in RANKED_KINDS and row["fair_enough"]]
    return max(ranked, key=lambda row: row["score"]["value"])["policy"] if ranked else None


def add(results: Results, sources: Mapping[str, str], about: str = "", folder: Path = FOLDER) -> None:
    """Store rows of a benchmark in place of any with the same task and name. An error leaves every file as it was.

    Args:
        results: the benchmark's.
        sources: an outsider's policies, each with what `--policies` was given for it. Only these rows are stored.
            If it is empty, the rows of the shipped agents and the baselines are.
        about: a sentence on the outsider's policies.
        folder: of the stored results.
    """
    _require_comparable(results)
    if missing := sources.keys() - {row["policy"] for row in results["rows"]}:
        raise ValueError(f"the results have no policy called {min(missing)!r}")
    if sources and not about.strip():
        raise ValueError("say with --about who made the policy, how it works, and where its code is")
    boards = {}
    for task_id in results["options"]:
        rows = [row for row in results["rows"] if row["task"] == task_id and (not sources or row["policy"] in sources)]
        for row in rows:
            _require_true_name(row, is_ours=not sources)
        if rows:
            boards[task_id] = _merged(results, task_id, rows, sources, " ".join(about.split()), folder)
    for task_id, board in boards.items():
        storage.write_atomically(folder / f"{task_id}.json", _as_text(board))


def _require_comparable(results: Results) -> None:
    protocol = results["protocol"]
    for task_id, options in results["options"].items():
        if task_id not in ALL_TASKS or results["definitions"][task_id]:
            raise ValueError(f"the scoreboard has the built-in tasks only, got {task_id}")
        if options:
            raise ValueError(f"{task_id} was played with the options {options}: run it without them, with --standard")
    if protocol["first_test_seed"] != TEST_SEEDS:
        raise ValueError("the scoreboard needs test episodes, got validation episodes: run it without --validation")
    if (protocol["version"], protocol["episodes"], protocol["standard"]) != (PROTOCOL_VERSION, EPISODES, True):
        raise ValueError(
            f"the scoreboard needs protocol {PROTOCOL_VERSION} with --episodes {EPISODES} and the default grid, got "
            f"protocol {protocol['version']} with {protocol['episodes']} and {protocol['grid_episodes']} on the grid"
        )
    for row in results["rows"]:
        if row["bound"] is not None and row["bound"]["exceeded"]:
            raise ValueError(f"{row['policy']} exceeds the {row['bound']['name']} on {row['task']}: that is a bug")


def _require_true_name(row: Row, is_ours: bool) -> None:
    """Nobody's policy may take the place of one of ours."""
    name, baselines = row["policy"], baseline_names(row["task"])
    if is_ours:
        is_shipped = name == SHIPPED and row["kind"] == "learned"
        if not (is_shipped or (row["baseline"] and name in baselines)):
            raise ValueError(f"{name!r} is neither the shipped agent nor a baseline: give --policy {name}=SOURCE")
    elif name in (SHIPPED, *baselines) or row["baseline"]:
        raise ValueError(f"{name!r} is the name of a baseline or of the shipped agent: give your policy another")
    elif not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]{0,39}", name):
        raise ValueError(f"a name on the scoreboard has up to 40 letters, digits and hyphens, got {name!r}")


def _merged(
    results: Results, task_id: str, added: list[Row], sources: Mapping[str, str], about: str, folder: Path
) -> dict[str, object]:
    rows, entries = {}, {}
    if (folder / f"{task_id}.json").exists():
        earlier = read_board(task_id, folder)
        rows, entries = {row["policy"]: row for row in earlier["rows"]}, earlier["entries"]
    for row in added:
        name = row["policy"]
        rows[name] = {**row, "trace": {"slots": [], "score": []}, "grid": []}
        command = _command(row, f"{name}={sources[name]}" if sources else name)
        entries[name] = {"command": command, "version": results["versions"]["aloha-env"], "about": about}
    best = best_baseline(list(rows.values()))
    for row in rows.values():
        # An outsider's older row keeps its comparison, and the table names the baseline in it.
        if not row["baseline"] and row["rival"] != best and row["policy"] in (SHIPPED, *sources):
            raise ValueError(
                f"on {task_id}, {row['policy']} must play beside the best baseline: add {best} to --policies"
            )
    by_task = {key: {task_id: cast(dict, results)[key][task_id]} for key in _BY_TASK}
    measured = {"protocol": results["protocol"], "versions": results["versions"]}
    return {**measured, **by_task, "entries": entries, "rows": list(rows.values())}


def _command(row: Row, policy: str) -> str:
    """All policies meet the same episodes and toss their own coins, so a row does not depend on who else played."""
    policies = [policy] if row["baseline"] or row["rival"] is None else [policy, row["rival"]]
    out = f"results/{short_name(row['task'])}-{row['policy']}"
    words = ["--tasks", row["task"], "--policies", *policies, "--episodes", str(EPISODES), "--out", out]
    return shlex.join(["aloha-env", "benchmark", *words])


def _as_text(board: Mapping[str, object]) -> str:
    """JSON with a line for each row and entry, so that a change to one is a change to one line."""
    text = storage.to_json(storage.stamped("results", board))
    content = json.loads(text, parse_float=lambda number: round(float(number), _DECIMALS))
    entries = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in content.pop("entries").items()]
    rows = [json.dumps(row, separators=(",", ":")) for row in content.pop("rows")]
    parts = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    parts += ['"entries": {\n' + ",\n".join(entries) + "\n}", '"rows": [\n' + ",\n".join(rows) + "\n]"]
    return "{\n" + ",\n".join(parts) + "\n}\n"
