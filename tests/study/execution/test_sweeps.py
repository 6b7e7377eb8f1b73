"""One sweep, run in every way that there is, must always give the same files."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest

import pyrossm
from pyrossm.study.execution import cluster, workers
from tests.study.helpers import (
    LEVEL,
    column,
    nile,
    read_rows,
    snapshot,
    started,
    strict_json,
    wait_for,
    write_config,
)

SWEEP = {"model.Q": ["diagonal", "nonsense", 100.0], "fit.seed": [3, 1, 2]}
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return write_config(tmp_path_factory.mktemp("sweep"), nile(sweep=SWEEP))


@pytest.fixture(scope="module")
def local(config):
    pyrossm.run(config, out=config.parent / "local", quiet=True)
    return config.parent / "local"


def finished(out):
    return list(out.glob("*/result.json"))


def test_a_sweep_records_a_failure_and_ranks_the_rest(local):
    rows = read_rows(local / "summary.csv")
    assert [(row["model.Q"], row["fit.seed"], row["status"]) for row in rows] == [
        (str(Q), str(seed), "failed" if Q == "nonsense" else "converged")
        for Q in SWEEP["model.Q"]
        for seed in SWEEP["fit.seed"]
    ]
    assert column(rows, "log_likelihood")[0] == pytest.approx(-632.5456, abs=1e-4)
    assert column(rows, "aic")[0] == pytest.approx(2 * 632.5456 + 2 * 3, abs=1e-3)
    assert max(column(rows[:3], "rank")) < min(column(rows[6:], "rank"))
    assert (rows[3]["rank"], rows[3]["log_likelihood"]) == ("", "")
    assert "`nonsense`" in rows[3]["message"]
    assert "`nonsense`" in (local / rows[3]["run"] / "error.txt").read_text()
    assert len(finished(local)) == 6
    assert strict_json(local / "study.json")["swept"] == list(SWEEP)
    assert (local / "report.html").stat().st_size


def test_a_swept_run_equals_the_single_run(local, tmp_path):
    single = pyrossm.run(
        nile(fit={"seed": 1}, model=LEVEL | {"Q": "diagonal"}), out=tmp_path, quiet=True
    )
    assert single == strict_json(local / read_rows(local / "summary.csv")[1]["run"] / "result.json")


def test_a_sweep_can_grow_but_not_silently_shrink(tmp_path):
    def run(seeds, **options):
        return pyrossm.run(nile(sweep={"fit.seed": seeds}), out=tmp_path, quiet=True, **options)

    run([0])
    (first,) = finished(tmp_path)
    written = first.stat().st_mtime_ns
    assert len(run([1, 0])["runs"]) == 2
    assert first.stat().st_mtime_ns == written
    with pytest.raises(pyrossm.StorageError, match="seed=0"):
        run([1])
    run([1], overwrite=True)
    assert not first.parent.exists()


def test_runs_on_different_data_are_not_ranked_together(tmp_path):
    sweep = {"data.transform": [None, "log"], "model.Q": ["diagonal", "zero"]}
    study = pyrossm.run(nile(sweep=sweep), out=tmp_path, quiet=True)
    assert [run["rank"] for run in study["runs"]] == [1, 2, 1, 2]
    assert len(study["rankings"]) == 2
    assert "cannot be compared" in study["warnings"][0]


@posix
def test_the_same_command_finishes_after_ctrl_c_and_after_a_kill(config, local, tmp_path):
    command = "-m", "pyrossm", "run", config, "--out", tmp_path
    with started(*command, stderr=subprocess.PIPE) as process:
        wait_for(lambda: finished(tmp_path), process)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert "Traceback" not in process.stderr.read()
    done = len(finished(tmp_path))
    assert not (tmp_path / "summary.csv").exists()
    with started(*command, "--workers", 2, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: len(finished(tmp_path)) > done, process)
        children = psutil.Process(process.pid).children()
        process.kill()
    assert len(children) == 2
    wait_for(lambda: not any(map(alive, children)))
    pyrossm.run(config, out=tmp_path, quiet=True)
    assert snapshot(tmp_path) == snapshot(local)


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_workers_give_the_same_files_even_if_one_dies(config, local, tmp_path, monkeypatch):
    send, sent = workers._Worker.send, []

    def send_and_kill_the_first(worker, job):
        send(worker, job)
        sent.append(job.name)
        if len(sent) == 1:
            worker._process.kill()

    monkeypatch.setattr(workers._Worker, "send", send_and_kill_the_first)
    pyrossm.run(config, out=tmp_path, workers=2, quiet=True)
    assert sent.count(sent[0]) == 2
    assert snapshot(tmp_path) == snapshot(local)


def test_a_run_that_kills_every_worker_is_recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(workers._Worker, "send", lambda worker, job: worker._process.kill())
    study = pyrossm.run(nile(sweep={"fit.seed": [0]}), out=tmp_path, workers=2, quiet=True)
    assert study["runs"][0]["status"] == "failed"
    assert "died 2 times" in study["runs"][0]["message"]


def test_workers_share_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert [workers.threads_each(count) for count in (2, 5, 32)] == [8, 3, 1]


def test_a_cluster_gives_the_same_files_though_a_worker_is_killed(config, local, tmp_path):
    distributed = pytest.importorskip("distributed")
    out, contact = tmp_path / "out", tmp_path / "scheduler.json"
    # The cluster's processes run in a folder of their own, and are told no path.
    (tmp_path / "far").mkdir()
    options = {"stderr": subprocess.DEVNULL, "cwd": tmp_path / "far"}
    private = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with ExitStack() as stack:
        arguments = "-m", "distributed.cli.dask_scheduler", "--port", 0, "--scheduler-file", contact
        scheduler = stack.enter_context(started(*arguments, *private, **options))
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"), scheduler)
        address = json.loads(contact.read_text())["address"]
        arguments = "-m", "distributed.cli.dask_worker", address, "--nthreads", 1, "--no-nanny"
        pair = {
            name: stack.enter_context(started(*arguments, "--name", name, *private, **options))
            for name in "ab"
        }
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=60)
        arguments = "-m", "pyrossm", "run", config, "--out", out, "--scheduler", address
        command = stack.enter_context(started(*arguments, stderr=subprocess.DEVNULL))
        wait_for(lambda: finished(out), command)
        busy = wait_for(lambda: [at for at, keys in client.processing().items() if keys], command)
        pair[client.scheduler_info()["workers"][busy[0]]["name"]].kill()
        assert len(finished(out)) < 6
        assert command.wait(120) == 1
        assert len(client.nthreads()) == 1
    assert snapshot(out) == snapshot(local)
    assert not snapshot(tmp_path / "far")


def test_a_missing_extra_or_scheduler_is_explained(config, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_PATIENCE", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(pyrossm.ResourceError, match="No Dask scheduler answers"):
            pyrossm.run(config, out=tmp_path, scheduler=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(pyrossm.ResourceError, match=r"pyrossm\[dask\]"):
            pyrossm.run(config, out=tmp_path, scheduler=address)
