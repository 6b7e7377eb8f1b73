"""`make` builds its environment with a Python that will do, and keeps none that does not work."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix" or not shutil.which("make"), reason="needs make")

# It answers the version check, makes an environment of itself, and installs nothing.
PYTHON = """#!/bin/sh
case "$1 $2" in
  "--version ") echo Python {version};;
  "-c "*) exit {old};;
  "-m venv") rm -rf .venv; mkdir -p .venv/bin; cp "$0" .venv/bin/python; cp "$0" .venv/bin/pip;;
  "-m pip") exit {pip};;
esac
"""


@pytest.fixture
def make(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(Path(__file__).parents[1] / name, tmp_path)

    def run(version, pip=0):
        python = tmp_path / "python"
        python.write_text(PYTHON.format(version=version, old=int(version == "3.9"), pip=pip))
        python.chmod(0o755)
        command, bare = ["make", ".venv/runtime", f"PYTHON={python}"], {"PATH": os.environ["PATH"]}
        return subprocess.run(command, cwd=tmp_path, env=bare, capture_output=True, text=True)

    return run


def test_an_old_python_is_refused_in_words(make, tmp_path):
    done = make("3.9")
    assert done.returncode
    assert "needs Python 3.11 or later" in done.stderr
    assert "is Python 3.9" in done.stderr
    assert not (tmp_path / ".venv").exists()


def test_a_new_environment_is_kept_only_if_the_install_succeeds(make, tmp_path):
    assert make("3.99", pip=1).returncode
    assert not (tmp_path / ".venv").exists()
    assert make("3.12").returncode == 0
    assert "up to date" in make("3.9").stdout


@pytest.mark.parametrize("damage", ["too old", "gone"])
def test_an_environment_without_a_usable_python_is_rebuilt(make, tmp_path, damage):
    make("3.11")
    python = tmp_path / ".venv" / "bin" / "python"
    if damage == "gone":
        python.unlink()
    else:
        python.write_text(PYTHON.format(version="3.9", old=1, pip=1))
    assert make("3.12").returncode == 0
    assert "Python 3.12" in python.read_text()


def test_a_working_environment_survives_a_failed_update(make, tmp_path):
    make("3.12")
    python = tmp_path / ".venv" / "bin" / "python"
    python.write_text(PYTHON.format(version="3.12", old=0, pip=1))
    os.utime(tmp_path / ".venv" / "runtime", (0, 0))
    assert make("3.12").returncode
    assert python.exists()
