import itertools
import os

import pytest

from pyrossm import atomic
from tests.locks import in_use

OLD = {"a.csv": b"old a", "b.csv": b"old b", "stale.csv": b"old"}
NEW = {"a.csv": b"new a", "b.csv": b"new b", "added.csv": b"new"}


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def within(folder, files):
    return {folder / name: data for name, data in files.items()}


@pytest.fixture
def folder(tmp_path):
    atomic.replace_files(within(tmp_path, OLD))
    return tmp_path


def replace(folder):
    atomic.replace_files(within(folder, NEW), [folder / "stale.csv"])


@pytest.mark.parametrize("name", [*OLD, "added.csv"])
def test_any_file_in_use_is_named_and_nothing_changes(folder, name):
    with in_use(folder / name), pytest.raises(atomic.FileInUse, match=f"{name}.*Close"):
        replace(folder)
    assert content(folder) == OLD
    replace(folder)
    assert content(folder) == NEW


def interrupt_after(moves, monkeypatch):
    real, count = os.replace, itertools.count(1)

    def move(*paths):
        real(*paths)
        if next(count) == moves:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", move)


@pytest.mark.parametrize("moves", range(1, 7))
def test_an_interrupt_after_any_move_is_undone(folder, moves, monkeypatch):
    interrupt_after(moves, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        replace(folder)
    assert content(folder) == OLD


def test_one_file_is_replaced_in_one_move(folder, monkeypatch):
    interrupt_after(1, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        atomic.write_atomically(folder / "a.csv", b"new")
    assert content(folder) == OLD | {"a.csv": b"new"}


def test_a_file_that_is_held_for_a_moment_is_waited_for(folder, monkeypatch):
    real, refusals = os.replace, [PermissionError(13, "Access is denied")] * 2

    def move(*paths):
        if refusals:
            raise refusals.pop()
        real(*paths)

    monkeypatch.setattr(os, "replace", move)
    replace(folder)
    assert content(folder) == NEW


def test_new_content_is_kept_beside_and_replaces_nothing(folder):
    for name, data in {"a.new.csv": b"1", "a.new2.csv": b"2"}.items():
        with in_use(folder / "a.csv"), pytest.raises(atomic.FileInUse, match=name):
            atomic.replace_or_keep({folder / "a.csv": data})
    assert content(folder) == OLD | {"a.new.csv": b"1", "a.new2.csv": b"2"}
