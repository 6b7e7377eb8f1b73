import pytest
import torch

import pyrossm
from pyrossm.study.storage import checkpoints, formats
from pyrossm.study.storage.archive import pack
from pyrossm.study.storage.checkpoints import Checkpoints
from pyrossm.study.storage.folder import Folder
from tests.study.helpers import nile, snapshot

CONFIG = nile(fit={"accelerate": False, "max_iter": 30})


def test_an_interrupted_fit_carries_on_to_the_same_files(tmp_path, monkeypatch):
    pyrossm.run(CONFIG, out=tmp_path / "whole", quiet=True)
    monkeypatch.setattr(checkpoints, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_WORK_PER_SAVE", 0)
    keep, saves = Folder.keep_checkpoint, []

    def keep_and_stop_at_twenty(*arguments):
        keep(*arguments)
        saves.append(arguments)
        if len(saves) == 20:
            raise KeyboardInterrupt

    monkeypatch.setattr(Folder, "keep_checkpoint", keep_and_stop_at_twenty)
    with pytest.raises(KeyboardInterrupt):
        pyrossm.run(CONFIG, out=tmp_path / "cut", quiet=True)
    assert not snapshot(tmp_path / "cut")
    pyrossm.run(CONFIG, out=tmp_path / "cut", quiet=True)
    assert len(saves) <= 31
    assert snapshot(tmp_path / "cut") == snapshot(tmp_path / "whole")
    assert not list((tmp_path / "cut").rglob("checkpoints"))


def test_a_worker_hands_its_checkpoints_to_the_owner_of_the_folder(tmp_path, monkeypatch):
    def stop(folder, fingerprint, key, state):
        raise KeyboardInterrupt(Checkpoints({key: state}, print).load(key))

    monkeypatch.setattr(Folder, "keep_checkpoint", stop)
    endless = nile(
        model={"states": 2, "A": "diagonal", "C": [[1, 1]]},
        fit={"accelerate": False, "max_iter": 100_000, "tol": 0},
        sweep={"fit.seed": [0]},
    )
    with pytest.raises(KeyboardInterrupt) as caught:
        pyrossm.run(endless, out=tmp_path, workers=2, quiet=True)
    assert caught.value.args[0]


def test_a_damaged_state_is_dropped_and_a_newer_one_refused(monkeypatch):
    states = {}
    Checkpoints({}, states.__setitem__).save("a", {"x": torch.arange(3)})
    assert Checkpoints(states, print).load("a")["x"].tolist() == [0, 1, 2]
    assert Checkpoints({"a": states["a"][:-1] + b"\x01"}, print).load("a") is None
    with monkeypatch.context() as patch:
        patch.setitem(formats.VERSIONS, "checkpoint", 2)
        newer = pack("checkpoint", {})
    with pytest.raises(pyrossm.StorageError, match="format_version 2"):
        Checkpoints({"a": newer}, print).load("a")
