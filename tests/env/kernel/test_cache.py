"""The cache of compiled code is an aid. Whatever happens to it, a job gets its result, with at most a warning."""

import errno
import gc
import os
import runpy
import shutil
from pathlib import Path

import numba
import pytest

from aloha_env.kernel.jit import bound_to_types

SOURCE = """
from aloha_env.kernel.jit import compiled, helper

@helper
def double(value):
    return 2 * value

@compiled
def triple(value):
    return double(value) + value
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def start(tmp_path, cache, monkeypatch, caplog):
    """Returns the function `triple` as a new process would have it: with nothing compiled and nothing said."""
    (tmp_path / "job.py").write_text(SOURCE)

    def fresh():
        caplog.clear()
        return runpy.run_path(str(tmp_path / "job.py"), run_name=__name__)["triple"]

    return fresh


def was_loaded(function):
    return sum(function.stats.cache_hits.values()) > 0


def zero_the_middle(content):
    middle = len(content) // 2
    return content[: middle - 500] + bytes(1000) + content[middle + 500 :]


def flip_one_bit(content):
    position = content.index(b"\x7fELF") + 100 if b"\x7fELF" in content else len(content) // 4
    return content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]


DAMAGES = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "other text": lambda content: b"<html>Quota exceeded</html>",
    "a lost block": zero_the_middle,
    "one bit of machine code": flip_one_bit,
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_replaced(start, cache, caplog, damage):
    start()(1)
    (file,) = cache.rglob("*.nbc")
    file.write_bytes(DAMAGES[damage](file.read_bytes()))

    triple = start()
    assert bound_to_types(triple, 5, announce="the job")(5) == 15
    assert "compiling the job" in caplog.text

    triple = start()
    assert bound_to_types(triple, 5, announce="the job")(5) == 15
    assert was_loaded(triple)
    assert caplog.text == ""


def test_a_folder_in_place_of_a_file_costs_warnings(start, cache, caplog):
    start()(1)
    (file,) = cache.rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert start()(5) == 15
    assert "cannot be saved" in caplog.text
    assert not list(cache.rglob("*.tmp"))


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_disk_that_refuses_the_write_costs_a_warning(start, cache, caplog, monkeypatch, code):
    def refuse(path, content):
        path.touch()
        raise OSError(code, os.strerror(code))

    triple = start()
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert (triple(5), bound_to_types(triple, 0.5)(0.5)) == (15, 1.5)
    assert os.strerror(code) in caplog.text
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_a_cache_that_is_deleted_in_mid_run_is_made_again(start, cache):
    triple = start()
    shutil.rmtree(cache)
    assert triple(5) == 15
    triple = start()
    assert triple(5) == 15
    assert was_loaded(triple)


def test_the_cache_works_on_a_disk_without_locks(start, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    fcntl = pytest.importorskip("fcntl")
    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr(fcntl, "lockf", no_locks)
    start()(1)
    triple = start()
    assert triple(5) == 15
    assert was_loaded(triple)


def test_versions_that_two_machines_wrote_apart_can_share_a_folder(start, cache, tmp_path):
    # This is also what is left when two processes write at once, and neither sees the other's file.
    start()(1)
    cache.rename(tmp_path / "first")
    start()(0.5)
    shutil.copytree(tmp_path / "first", cache, dirs_exist_ok=True)
    for value, expected in [(5, 15), (0.5, 1.5)]:
        triple = start()
        assert triple(value) == expected
        assert was_loaded(triple)


def test_an_editors_lock_beside_the_source_is_no_obstacle(start, tmp_path):
    (tmp_path / ".#job.py").symlink_to("someone@somewhere.1234")
    start()(1)
    triple = start()
    assert triple(5) == 15
    assert was_loaded(triple)


def test_a_helper_is_compiled_once_for_all_constants(tmp_path, cache):
    (tmp_path / "job.py").write_text(SOURCE.replace("+ value", "+ double(1) + double(2)"))
    job = runpy.run_path(str(tmp_path / "job.py"), run_name=__name__)
    assert job["triple"](5) == 16
    assert len(job["double"].signatures) == 1


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(start, collecting):
    if not collecting:
        gc.disable()
    try:
        bound_to_types(start(), 5)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
