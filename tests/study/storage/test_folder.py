import errno
import json
import os
import re
import shutil

import pytest

import pyrossm
from pyrossm import StorageError
from pyrossm.study.execution import attempts
from pyrossm.study.storage.folder import Folder
from tests.locks import in_use
from tests.study.helpers import NILE, nile, snapshot

OTHER = {"model.Q": 100.0}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    pyrossm.run(nile(analysis={"forecast": 1}), out=out, quiet=True)
    return out


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def run(out, **options):
    return pyrossm.run(nile(analysis={"forecast": 1}), out=out, quiet=True, **options)


def test_the_same_run_is_not_fitted_again_wherever_its_data_are(out, tmp_path, monkeypatch):
    monkeypatch.setattr(attempts, "perform", None)
    before = snapshot(out)
    assert run(out, data=shutil.copy(NILE, tmp_path), overrides={"fit.seed": 0})["converged"]
    assert snapshot(out) == before


def test_a_changed_config_or_file_neither_gets_nor_replaces_the_old_result(out, tmp_path):
    before = snapshot(out)
    with pytest.raises(StorageError, match=r"`model.Q` changed.*--overwrite"):
        run(out, overrides=OTHER)
    (tmp_path / "d.csv").write_text(NILE.read_text().replace("1120", "1121"))
    with pytest.raises(StorageError, match="other data"):
        run(out, data=tmp_path / "d.csv")
    with pytest.raises(StorageError, match="already holds a single run"):
        run(out, overrides={"sweep": {"fit.seed": [0, 1]}})
    assert snapshot(out) == before


def test_overwriting_leaves_nothing_stale_and_keeps_the_users_files(out):
    (out / "groups.csv").write_text("mine")
    (out / "copy-2024010112").mkdir()
    (out / "copy-2024010112" / "states.csv").write_text("mine")
    result = run(out, overrides=OTHER | {"analysis.forecast": None}, overwrite=True)
    assert result["params"]["Q"] == [[100.0]]
    mine = "groups.csv", os.path.join("copy-2024010112", "states.csv")
    assert snapshot(out).keys() == {*result["files"], "result.json", *mine}
    assert "forecast.csv" not in result["files"]


def test_a_file_of_the_users_is_not_taken_for_a_result(tmp_path):
    (tmp_path / "states.csv").write_text("Alabama")
    for _ in range(2):
        with pytest.raises(StorageError, match="states.csv that pyrossm did not write"):
            run(tmp_path)
    assert snapshot(tmp_path) == {"states.csv": b"Alabama"}
    with pytest.raises(StorageError, match="could replace the data"):
        run(tmp_path, data=shutil.copy(NILE, tmp_path / "fitted.csv"), overwrite=True)


@pytest.mark.parametrize("damage", ["states.csv", "result.json"])
def test_a_damaged_run_is_made_again_to_the_byte(out, damage):
    before = snapshot(out)
    (out / damage).unlink()
    if damage == "result.json":
        (out / damage).write_bytes(before[damage][:100])
    (out / ".0123456789ab.partial").write_text("left by a kill")
    run(out)
    assert snapshot(out) == before


def test_a_newer_result_is_neither_read_nor_replaced(out):
    path = out / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    for action in (lambda: run(out, overwrite=True), lambda: pyrossm.load(out)):
        with pytest.raises(StorageError, match="format_version 99.*Upgrade"):
            action()


def test_a_second_command_is_turned_away(out):
    with Folder(out).locked(), pytest.raises(StorageError, match="Another pyrossm command"):
        run(out)
    assert run(out)["converged"]


def test_a_full_disk_leaves_the_old_result_whole(out, monkeypatch):
    before, room = snapshot(out), iter(range(3))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(StorageError, match="No space left.*Free some space"):
        run(out, overrides=OTHER, overwrite=True)
    assert snapshot(out) == before


@pytest.mark.parametrize("name", ["estimates.csv", "result.json"])
def test_a_file_in_use_loses_neither_the_old_result_nor_the_new(out, name, monkeypatch):
    before = snapshot(out)
    with in_use(out / name), pytest.raises(StorageError, match=f"{name}.*Close.*waits in") as error:
        run(out, overrides=OTHER, overwrite=True)
    assert snapshot(out) == before
    waiting = re.search("waits in (.*), and", str(error.value))[1]
    assert pyrossm.load(waiting).params["Q"].item() == 100
    monkeypatch.setattr(attempts, "perform", None)
    result = run(out, overrides=OTHER, overwrite=True)
    assert result["params"]["Q"] == [[100.0]]
    assert snapshot(out).keys() == {*result["files"], "result.json"}
    assert not os.path.exists(waiting)


def test_a_file_in_use_leaves_an_old_sweep_whole_and_keeps_the_new_runs(out, monkeypatch):
    def sweep(*seeds):
        return run(out, overrides={"sweep": {"fit.seed": list(seeds)}}, overwrite=True)["runs"]

    (old,) = sweep(1)
    before = snapshot(out)
    assert "result.json" not in before
    for path in (out / "summary.csv", out / old["run"] / "states.csv"):
        with in_use(path), pytest.raises(StorageError, match=f"{path.name}.*are kept"):
            sweep(2)
        assert snapshot(out).items() > before.items()
        monkeypatch.setattr(attempts, "perform", None)
    (new,) = sweep(2)
    assert new["status"] == "converged"
    assert [path.name for path in out.glob("seed*")] == [new["run"]]


def test_a_run_of_a_sweep_waits_for_its_file_too(tmp_path, monkeypatch):
    config = nile(sweep={"fit.seed": [1]})
    here = tmp_path / pyrossm.run(config, out=tmp_path, quiet=True)["runs"][0]["run"]
    whole = snapshot(tmp_path)
    (here / "fit.png").unlink()
    with in_use(here / "states.csv"), pytest.raises(StorageError, match="waits in"):
        pyrossm.run(config, out=tmp_path, quiet=True)
    monkeypatch.setattr(attempts, "perform", None)
    pyrossm.run(config, out=tmp_path, quiet=True)
    assert snapshot(tmp_path) == whole


def test_data_are_not_replaced_through_a_name_that_differs_in_case(tmp_path):
    data = shutil.copy(NILE, tmp_path / "Fitted.csv")
    if not (tmp_path / "fitted.csv").exists():  # on Windows and macOS it does
        os.link(data, tmp_path / "fitted.csv")
    with pytest.raises(StorageError, match="could replace the data"):
        run(tmp_path, data=data, overwrite=True)


def test_a_file_in_the_folders_place_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(StorageError, match="Cannot write to the folder .*taken"):
        run(tmp_path / "taken")


def test_a_fit_that_was_cut_short_is_made_again(tmp_path):
    pyrossm.run(nile(), out=tmp_path, quiet=True)
    whole = (tmp_path / "fit.safetensors").read_bytes()
    (tmp_path / "fit.safetensors").write_bytes(whole[:-8])
    pyrossm.run(nile(), out=tmp_path, quiet=True)
    assert (tmp_path / "fit.safetensors").read_bytes() == whole


def test_a_changed_sweep_is_refused_by_naming_the_change(tmp_path):
    config = nile(sweep={"fit.seed": [1]})
    pyrossm.run(config, out=tmp_path, quiet=True)
    with pytest.raises(pyrossm.StorageError, match=r"`fit\.method` changed"):
        pyrossm.run(config, out=tmp_path, overrides={"fit.method": "mle"})
    with pytest.raises(pyrossm.StorageError, match="does not ask for"):
        pyrossm.run(nile(sweep={"fit.seed": [2]}), out=tmp_path)


def test_a_search_of_the_folder_finds_only_real_results(tmp_path):
    pyrossm.run(nile(sweep={"fit.seed": [1]}), out=tmp_path / "sweep", quiet=True)
    pyrossm.run(nile(), out=tmp_path / "single", quiet=True)
    assert len(list(tmp_path.rglob("result.json"))) == 2
    assert all(path.stat().st_size for path in tmp_path.rglob("*.*") if path.is_file())
