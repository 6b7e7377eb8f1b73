"""Kernels are compiled once, and a cache that is damaged or cannot be written does no harm."""

import multiprocessing
import os
from pathlib import Path

import pytest

from pyrossm.kalman import compiled
from pyrossm.kalman.compiled.runtime import jit
from pyrossm.kalman.compiled.runtime.launch import Shortcuts
from tests.dense import assert_same, dense_log_likelihood, random_problem

PROBLEM = random_problem(n=1, N=1, R="diagonal")


@pytest.fixture
def start_afresh(monkeypatch, capsys):
    """Run as a new process would, and tell whether it said that it was compiling."""

    def run():
        monkeypatch.setattr(jit, "_loaded", {})
        jit._announce.cache_clear()
        found = compiled.log_likelihood(*PROBLEM, Shortcuts(specialise_from=0))
        assert_same(found, dense_log_likelihood(*PROBLEM))
        return "compiling" in capsys.readouterr().err

    return run


def test_only_the_first_run_compiles(start_afresh, monkeypatch, tmp_path):
    monkeypatch.setenv("PYROSSM_CACHE_DIR", str(tmp_path))
    assert [start_afresh(), start_afresh()] == [True, False]


def test_a_damaged_kernel_is_replaced(start_afresh, monkeypatch, tmp_path):
    monkeypatch.setenv("PYROSSM_CACHE_DIR", str(tmp_path))
    start_afresh()
    (stored,) = tmp_path.rglob("*.kernel")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert [start_afresh(), start_afresh()] == [True, False]


@pytest.mark.parametrize("fallback", [True, False])
def test_a_folder_that_cannot_be_written_is_passed_over(
    fallback, start_afresh, monkeypatch, tmp_path
):
    (tmp_path / "file").touch()
    folders = [tmp_path / "file" / "cache"] + [tmp_path / "user"] * fallback
    monkeypatch.setattr(jit, "cache_folders", lambda: folders)
    assert [start_afresh(), start_afresh()] == [True, not fallback]


def test_a_read_only_folder_is_tried_once(start_afresh, monkeypatch, tmp_path):
    """Windows calls such a folder writable, so `tempfile` would try one name after another."""
    tries, real = [], Path.open

    def open_(path, mode="r", *rest, **options):
        if tmp_path in path.parents and "r" not in mode:
            tries.append(path)
            raise PermissionError(13, "Access is denied")
        return real(path, mode, *rest, **options)

    monkeypatch.setenv("PYROSSM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(Path, "open", open_)
    assert start_afresh()
    assert len(tries) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_forked_child_can_use_threads(monkeypatch):
    monkeypatch.setattr("torch.get_num_threads", lambda: 2)
    threaded = Shortcuts(thread_from=1e-12)
    expected = compiled.log_likelihood(*PROBLEM, threaded).tolist()

    def repeat():
        assert compiled.log_likelihood(*PROBLEM, threaded).tolist() == expected

    child = multiprocessing.get_context("fork").Process(target=repeat, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
