"""Every file that is read has limits. One that passes a limit is refused in a line that names both."""

import zipfile

import numpy as np
import pytest

from aloha_agents.cli.arguments import read_arguments
from aloha_baselines import storage

MIB = 2**20
# For each file, the command that reads it.
READERS = {
    "c.toml": "optimum --config c.toml",
    "nodes.csv": "optimum --nodes nodes.csv",
    "tuned.json": "tune --tuned tuned.json",
    "config.json": "train --resume --out .",
    "benchmark.json": "benchmark --tasks SlottedAloha-v0 --policies fixed --out .",
    "policy.npz": "evaluate policy.npz",
    "model.zip": "evaluate model.zip --trust-pickle",
}
MOST_MIB = dict(zip(READERS, [4, 256, 64, 64, 256, 1024, 1024], strict=True))
# A command looks no further into a file that it did not write.
START = {"config.json": '{"format": "aloha-env run", "a": ', "benchmark.json": '{"format": "aloha-env results", "a": '}
TOO_DEEP = "beyond the limit of 32 levels"


@pytest.fixture
def refusal_of(refusal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(name):
        line = refusal(*READERS[name].split())
        assert name in line
        assert len(line) < 400
        return line

    return read


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), MOST_MIB.items())
def test_a_file_that_is_one_byte_too_large(refusal_of, tmp_path, name, limit):
    with (tmp_path / name).open("wb") as file:
        file.write(START.get(name, "").encode())
        file.truncate(limit * MIB + 1)
    assert f"holds {limit + 1:,} MiB; the limit is {limit:,} MiB" in refusal_of(name)


TEXTS = {
    "deep lists": ("c.toml", "snr_db = " + "[" * 5000 + "]" * 5000, TOO_DEEP),
    "lists just too deep": ("c.toml", "snr_db = " + "[" * 32 + "]" * 32, TOO_DEEP),
    "deep tables": ("c.toml", "a = " + "{a = " * 900 + "1" + "}" * 900, TOO_DEEP),
    "a dotted key": ("c.toml", "a." * 50_000 + "a = 1", TOO_DEEP),
    "a dotted section in quotes": ("c.toml", "[" + "'a' . \"b\"." * 20_000 + "c]", TOO_DEEP),
    "many keys": ("c.toml", "".join(f"k{key} = 1\n" for key in range(1200)), "keys in c.toml must be"),
    "a long number": ("c.toml", "seed = " + "1" * 5000, "4300 digits"),
    "many rows": ("nodes.csv", "1\n" * 10_000_101, "10,000,101 lines; the limit is 10,000,100"),
    "a long line": ("nodes.csv", "snr,note\n1," + "x" * 200_000, "line 2: it is longer than the limit of 100,000"),
    "many cells": ("nodes.csv", "snr" + ",x" * 999 + "\n1" * 100_001, "100,001,000 cells; the limit is 100,000,000"),
    "deep settings": ("tuned.json", "[" * 100_000, TOO_DEEP),
    "a deep run": ("config.json", '{"a":' * 33 + "1" + "}" * 34, TOO_DEEP),
    "deep results": ("benchmark.json", "[" * 500 + "]" * 500 + "}", TOO_DEEP),
}


@pytest.mark.parametrize("case", TEXTS)
def test_text_beyond_a_limit(refusal_of, tmp_path, case):
    name, text, message = TEXTS[case]
    (tmp_path / name).write_text(START.get(name, "") + text)
    assert message in refusal_of(name)


def test_a_long_list_of_snrs_is_within_the_limits(tmp_path):
    (tmp_path / "c.toml").write_text("snr_db = [\n" + "1.5,\n" * 20_000 + "]")
    assert read_arguments(["optimum", "--config", str(tmp_path / "c.toml")])[1] == {"snr_db": [1.5] * 20_000}


@pytest.mark.parametrize(("name", "member"), [("policy.npz", "header.npy"), ("model.zip", "data")])
def test_an_archive_beyond_a_limit(refusal_of, tmp_path, name, member):
    for size, message in [(65 * MIB, "holds 65 MiB; the limit is 64"), (2000 * MIB, "unpacked, holds 2,000 MiB")]:
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, "")
            archive.getinfo(member).file_size = size
        assert message in refusal_of(name)
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        for number in range(10_001):
            archive.writestr(zipfile.ZipInfo(str(number)), "")
    assert "the limit of 10,000 files" in refusal_of(name)


def test_deep_json_in_an_archive(refusal_of, tmp_path):
    np.savez(tmp_path / "policy.npz", header=np.frombuffer(b"[" * 5000, np.uint8))
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr("data", "[" * 5000)
    assert TOO_DEEP in refusal_of("policy.npz")
    assert TOO_DEEP in refusal_of("model.zip")


def test_a_run_that_could_not_be_read_back_is_not_started(refusal, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_JSON_BYTES", 100)
    assert "the description of this run" in refusal("train", "--snr-db", "[1,2,3]", "--out", tmp_path)
    assert not (tmp_path / "config.json").exists()
