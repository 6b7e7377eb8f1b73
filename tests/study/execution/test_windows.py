"""What Windows does otherwise, simulated: open files, shells, code pages, pipes and paths."""

import os
import pickle
import subprocess
import sys
from pathlib import Path, PurePath

import pytest

import pyrossm
from pyrossm.cli import execute
from pyrossm.study import terminal
from pyrossm.study.config.plan import Plan
from pyrossm.study.config.source import open_source
from pyrossm.study.execution import cluster, runner
from tests.locks import in_use
from tests.study.helpers import FLOW, LEVEL, ONE_THREAD, nile, snapshot, write_config, write_rows


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        ("forecast config.yaml --horizon 1 -o x/f.csv", ["f.csv"]),
        ("init --example nile -o x", ["nile.csv", "nile.yaml"]),
        (
            "crosscheck config.yaml --methods em,mle -o x",
            ["crosscheck.csv", "crosscheck.png", "crosscheck.json"],
        ),
    ],
)
def test_a_command_keeps_its_old_files_and_its_new(arguments, names, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_config(tmp_path, nile())
    (out := tmp_path / "x").mkdir()
    for name in names:
        (out / name).write_bytes(b"old")
    with in_use(out / names[-1]):
        assert execute([*arguments.split(), "--overwrite"]) == 2
    assert f"{names[-1]}: The file is being used" in capsys.readouterr().err
    found = snapshot(out)
    assert [found.pop(name) for name in names] == [b"old"] * len(names)
    assert found.keys() == {name.replace(".", ".new.") for name in names}


def test_a_fit_and_a_posterior_are_saved_beside_a_file_in_use(tmp_path):
    model = pyrossm.StateSpaceModel(observed=1, **LEVEL)
    fit = pyrossm.fit(model, FLOW[:20], method="nuts", warmup=10, draws=5, chains=1)
    (path := tmp_path / "f.bin").write_bytes(b"old")
    with in_use(path):
        with pytest.raises(pyrossm.StorageError, match="f.new.bin"):
            pyrossm.save(fit, path, overwrite=True)
        with pytest.raises(pyrossm.StorageError, match="f.new2.bin"):
            fit.posterior.save(path)
    assert path.read_bytes() == b"old"
    assert pyrossm.load(tmp_path / "f.new.bin").log_likelihood == fit.log_likelihood
    assert (tmp_path / "f.new2.bin").read_bytes().startswith(b"\x89HDF")


def test_arguments_are_expanded_and_quoted_as_its_shells_need(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a[1]b", "a[1]a", "a1c"):
        Path(name).mkdir()
    monkeypatch.setattr(sys, "platform", "win32")
    found = terminal.expanded(["a[1]*", "~", "model.A=2*a", ""])
    assert found == ["a[1]a", "a[1]b", str(Path.home()), "model.A=2*a", ""]
    assert terminal.quoted(r"C:\my data\a.yaml") == r'"C:\my data\a.yaml"'
    assert terminal.quoted(r"data\a.yaml") == r"data\a.yaml"


def test_a_job_for_a_cluster_holds_no_path_that_only_this_system_can_make():
    plan = Plan(open_source(nile(), None, None))
    job = runner.job_for(plan, plan.runs[0])
    sent = cluster._pickled(job)
    assert pickle.loads(sent).table.path == PurePath(job.table.path)
    assert sent.count(b"PosixPath") == sent.count(b"PurePosixPath")
    assert sent.count(b"WindowsPath") == sent.count(b"PureWindowsPath")


WATCH = """
import os, stat, sys, warnings
warnings.filterwarnings("error", category=EncodingWarning, module="pyrossm")
def watch(event, args):
    if event == "import" and args[0] == "numpy" and "workers" in sys.argv[0]:
        print("stdin is a pipe:", stat.S_ISFIFO(os.fstat(0).st_mode), file=sys.stderr, flush=True)
sys.addaudithook(watch)
"""


def test_a_sweep_runs_in_a_code_page_and_its_worker_leaves_standard_input_free(tmp_path):
    """numpy's libraries query standard input as they load, and hang while a pipe there is read."""
    (tmp_path / "sitecustomize.py").write_text(WATCH)
    path = write_rows(tmp_path / "d.csv", ["流量"], FLOW[:20, None])
    config = nile(data={"path": path}, sweep={"data.observed": ["流量"]})
    environment = ONE_THREAD | {
        "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path]),
        "PYTHONIOENCODING": "cp1252",
        "PYTHONWARNDEFAULTENCODING": "1",
    }
    arguments = "run", write_config(tmp_path, config), "-o", tmp_path / "out", "--workers", "2"
    command = [sys.executable, "-m", "pyrossm", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, encoding="cp1252")
    assert done.returncode == 0, done.stderr
    assert "stdin is a pipe: False" in done.stderr
    assert "\\u6d41" in done.stdout
    assert "流量" in (tmp_path / "out" / "summary.csv").read_text("utf-8")
