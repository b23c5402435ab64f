"""Where each release's records are, and how today's values are compared with them."""

import json
from pathlib import Path

import numpy as np
import pytest
from released import rounding

RELEASES = ("0.1.0", "0.2.0", "0.3.0")
NEWEST = RELEASES[-1]

TASK_NAMES = ("", "Paper", "Drift", "Fair", "Groups", "SIC", "Traffic", "Counts", "Channel")
TASK_NAMES += ("Nodes", "Churn", "Coexist", "Rach")
TASKS_OF_0_2 = [f"SlottedAloha{name}-v0" for name in TASK_NAMES]
NEW_IN_0_3 = ["SlottedAlohaChannel-v1", "SlottedAlohaLte-v0", "SlottedAlohaNoma-v0"]
TASK_IDS = TASKS_OF_0_2 + NEW_IN_0_3
MAIN, PAPER, DRIFT, FAIR, GROUPS, SIC, TRAFFIC, COUNTS, CHANNEL, NODES, CHURN, COEXIST, RACH = TASKS_OF_0_2
CHANNEL_V1, LTE, NOMA = NEW_IN_0_3
MANY_AGENTS = (NODES, CHURN, NOMA)
# How the rules of each removed task are played now.
SUCCESSORS = {
    CHANNEL: (CHANNEL_V1, {"fairness_over": "packets"}),
    LTE: ("SlottedAlohaLte-v1", {"period_ms": 80, "notice": False}),
}

RELATIVE = rounding.allowed(1e-6)
ABSOLUTE = rounding.allowed(1e-7)  # For values that cancel to nearly zero.


def folder_of(release):
    return Path(__file__).with_name(f"v{release}")


def stored_json(release, name):
    return json.loads((folder_of(release) / name).read_text())


def stored_arrays(path, group):
    """The arrays that an .npz file holds as "GROUP/NAME", by name."""
    prefix = f"{group}/"
    with np.load(path) as archive:
        arrays = {key.removeprefix(prefix): archive[key] for key in archive if key.startswith(prefix)}
    assert arrays, f"{path} has nothing for {group}"
    return arrays


def header_of(path):
    """The JSON header of a policy, checkpoint or cell, as it is on disk."""
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


def as_json(value):
    """The value as JSON would give it back: tuples and arrays become lists."""
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def without(mapping, *keys):
    return {key: value for key, value in mapping.items() if key not in keys}


def differences(then, now, path=""):
    """A line for each recorded JSON value that is missing or different now. Keys that were added do not count."""
    if isinstance(then, dict) and isinstance(now, dict):
        found = [f"{path}/{key} is missing" for key in then if key not in now]
        for key in then:
            if key in now:
                found += differences(then[key], now[key], f"{path}/{key}")
        return found
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        found = []
        for index, item in enumerate(then):
            found += differences(item, now[index], f"{path}/{index}")
        return found
    if now == then or (isinstance(then, float) and now == pytest.approx(then, rel=RELATIVE, abs=ABSOLUTE)):
        return []
    return [f"{path} was {then!r}, and is {now!r}"]
