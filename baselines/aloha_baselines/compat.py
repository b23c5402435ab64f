"""From the files of earlier releases to today's. A migration adds what a version lacks, and drops nothing."""

from collections.abc import Callable
from typing import Any

Content = dict[str, Any]

# The baselines that a stronger one of the same idea has replaced, each with its successor.
REPLACED_BASELINES = {
    "aloha-q-fixed-frame": "aloha-q-probing",
    "channel-steering": "two-rules",
    "power-layers": "layered-frame",
    "ring": "counting-ring",
}
# The removed tasks, each with its successor and the options under which that has the same rules.
REPLACED_TASKS: dict[str, tuple[str, Content]] = {
    "SlottedAlohaChannel-v0": ("SlottedAlohaChannel-v1", {"fairness_over": "packets"}),
    "SlottedAlohaLte-v0": ("SlottedAlohaLte-v1", {"period_ms": 80, "notice": False}),
}


def _plan_to_2(plan: Content) -> Content:
    """Version 1 had the eight built-in tasks only, and told the features and the training reward from the id."""
    added = {
        "features": "setting",
        "shaping": "relative",
        "recurrent": 0,
        "window": 1,
        "episode_packets": 0,
        "truth_weight": 0.0,
        "truth_cost": 0.0,
        "whole_bits": 0.0,
        "collision_cost": 0.0,
        "stagger": False,
        "periods": [],
        "cycles": 1,
    }
    if plan["task"] == "SlottedAlohaNodes-v0":
        added |= {"features": "node", "shaping": "age"}
    return plan | {"definition": None, "recipe": plan["recipe"] | added}


def _policy_to_2(header: Content) -> Content:
    view = {"kind": "node" if "columns" in header["view"] else "setting", **header["view"]}
    return header | {"view": view, "about": _plan_to_2(header["about"])}


def _checkpoint_to_2(header: Content) -> Content:
    return header | {"plan": _plan_to_2(header["plan"])}


def _results_to_2(results: Content) -> Content:
    added: Content = {"tuned": None, "fair_enough": True, "sampled": None, "policy_options": {}, "newcomer_wait": None}
    rows = [row | added for row in results["rows"]]
    for row in rows:
        if results["options"][row["task"]] and row["kind"] in ("feedback", "fixed"):
            row["tuned"] = False  # That release could not tune a baseline for changed options.
    return results | {"definitions": dict.fromkeys(results["options"]), "rows": rows}


def _results_to_3(results: Content) -> Content:
    added = dict.fromkeys(("served_share", "delay_ms", "p95_delay_ms", "attempts", "collisions_per_device"))
    return results | {"rows": [row | added for row in results["rows"]]}


# How version 3 showed each of its metrics: the unit, the heading, the format and the text in the overview.
_SHOWN_IN_3 = {
    "fairness": ("", "fairness", ".3f", ""),
    "delay": ("slots", "delay", ",.0f", "delay {:,.0f} slots"),
    "drop_share": ("", "drop share", ".3f", ""),
    "newcomer_wait": ("slots", "newcomer wait", ",.0f", ""),
    "served_share": ("", "served", ".2%", "{:.1%} served"),
    "delay_ms": ("ms", "delay (ms)", ",.0f", "delay {:,.0f} ms"),
    "p95_delay_ms": ("ms", "95% delay (ms)", ",.0f", ""),
    "attempts": ("", "attempts", ".2f", ""),
    "collisions_per_device": ("", "collisions a device", ".2f", ""),
}


def _metric_of_3(name: str) -> Content:
    """Version 3 did not store the limits, but only whether each row kept them."""
    described = dict(zip(("unit", "heading", "number_format", "headline"), _SHOWN_IN_3[name], strict=True))
    described |= {"name": name, "help": ""}
    uses = {"in_tables": name != "drop_share", "trades_with_rate": name == "fairness"}
    return {**described, **uses, "at_least": None, "at_most": None}


def _results_to_4(results: Content) -> Content:
    rows, metrics, steady = [], {}, {}
    for row in results["rows"]:
        values = {name: row[name] for name in _SHOWN_IN_3 if row[name] is not None}
        added = {"metrics": values, "extra_information": [], "shown": True, "runs_within_limits": None}
        rows.append(row | added | {"baseline": row["kind"] not in ("learned", "learned oracle", "user")})
        metrics[row["task"]] = [_metric_of_3(name) for name in values]
        steady[row["task"]] = "served_share" not in values
    return results | {"metrics": metrics, "steady": steady, "rows": rows}


def _results_to_5(results: Content) -> Content:
    """Version 4 did not store which features an agent had."""
    return results | {"rows": [row | {"hand_made_features": None} for row in results["rows"]]}


def _results_to_6(results: Content) -> Content:
    """Version 5 did not store whether a run was resumed."""
    return results | {"rows": [row | {"resumed": None} for row in results["rows"]]}


def _on_successor(task: Content) -> Content:
    """The description of a task, with a successor in place of any removed task."""
    definition = task.get("definition")
    if task["task"] in REPLACED_TASKS:
        successor, options = REPLACED_TASKS[task["task"]]
        return task | {"task": successor, "options": options | task["options"]}
    if definition is not None and definition["base"] in REPLACED_TASKS:
        successor, options = REPLACED_TASKS[definition["base"]]
        return task | {"definition": {"base": successor, "options": options | definition["options"]}}
    return task


def _run_to_3(config: Content) -> Content:
    """Version 2 did not store the number of test episodes, and a resumed run had 256."""
    return _on_successor(config) | {"episodes": 256}


def _policy_to_3(header: Content) -> Content:
    about = _on_successor(header["about"])
    return header | {"about": about, "view": header["view"] | {"task_id": about["task"]}}


def _checkpoint_to_3(header: Content) -> Content:
    return header | {"plan": _on_successor(header["plan"])}


def _run_to_4(plan: Content) -> Content:
    """Version 3 had one width for the critics that read the truth."""
    return plan | {"recipe": plan["recipe"] | {"critic_width": 64}}


def _policy_to_4(header: Content) -> Content:
    return header | {"about": _run_to_4(header["about"]) | {"scaling": None}}


def _checkpoint_to_4(header: Content) -> Content:
    return header | {"plan": _run_to_4(header["plan"]), "scaling": None}


def _tuning_to_2(tuning: Content) -> Content:
    """The settings of replaced baselines stay in the file, where no baseline looks for them."""
    replaced = {}
    for name, values in tuning["settings"].items():
        # Under these two names there was a rule that filled the cell's `room`, where now there is a plan.
        if name in REPLACED_BASELINES or (name in ("returns", "oracle-returns") and "room" in values):
            replaced[name] = values
    settings = {name: values for name, values in tuning["settings"].items() if name not in replaced}
    return _on_successor(tuning) | {"settings": settings, "replaced_settings": replaced}


# For each kind of file, the step from version 1 to 2, then from 2 to 3, and so on.
_STEPS: dict[str, list[Callable[[Content], Content]]] = {
    "run": [_plan_to_2, _run_to_3, _run_to_4],
    "policy": [_policy_to_2, _policy_to_3, _policy_to_4],
    "checkpoint": [_checkpoint_to_2, _checkpoint_to_3, _checkpoint_to_4],
    "tuning": [_tuning_to_2],
    "results": [_results_to_2, _results_to_3, _results_to_4, _results_to_5, _results_to_6],
}


def format_version(kind: str) -> int:
    """The version in which this release writes a kind of file."""
    return 1 + len(_STEPS.get(kind, []))


def migrated(kind: str, content: Content) -> Content:
    """`content` in the newest format. Without a version, as in the zips of release 0.1.0, it has the first."""
    for step in _STEPS.get(kind, [])[content.get("format_version", 1) - 1 :]:
        content = step(content)
    return content | {"format_version": format_version(kind)}
