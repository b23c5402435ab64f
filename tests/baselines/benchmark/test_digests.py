import os
import shutil

import pytest
from helpers import ROOT, python

# Edits each file in turn, and prints those after which the benchmark would reuse a stored result.
EDIT_EVERY_FILE = """
import json, pathlib, sys, aloha_agents
from aloha_baselines.benchmark import jobs, protocol

class Planned(Exception): pass
def keys(policy):
    def stop(self): raise Planned(real.func(self))
    jobs.Job.key = property(stop)
    protocol.package_digest.cache_clear()
    try: aloha_agents.benchmark("SlottedAlohaPaper-v0", [policy], out="out")
    except Planned as planned: return planned.args[0]

real = jobs.Job.key
reach = {"fixed": ["env", "baselines"], "shipped": ["agents"]}
for policy, packages in reach.items():
    files = [file for package in packages for file in pathlib.Path("aloha_" + package).rglob("*.*")]
    files = [file for file in files if file.suffix in (".py", ".csv", ".json", ".toml")]
    assert len(files) > 15 and keys(policy) == keys(policy) is not None
    after = keys(policy)
    for file in files:
        file.write_bytes(file.read_bytes() + b"\\n")
        before, after = after, keys(policy)
        if after == before: print(policy, file)
"""


@pytest.mark.slow
def test_an_edit_to_any_file_behind_a_result_invalidates_it(tmp_path):
    for package in (ROOT / "aloha_env", ROOT / "baselines" / "aloha_baselines", ROOT / "agents" / "aloha_agents"):
        shutil.copytree(package, tmp_path / package.name)
    assert python("-c", EDIT_EVERY_FILE, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}) == ""
