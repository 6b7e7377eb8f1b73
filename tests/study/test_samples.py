"""Files that earlier releases wrote must open, and answer as they did then."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyrossm
from pyrossm.study.commands.compare import compare
from pyrossm.study.storage.archive import unpack
from pyrossm.study.storage.formats import VERSIONS, read_json
from tests.study.helpers import walks

SAMPLES = Path(__file__).parent / "samples"
RUNS = sorted(path.parent for path in SAMPLES.rglob("result.json"))


@pytest.mark.parametrize("folder", RUNS, ids=lambda path: str(path.relative_to(SAMPLES)))
def test_a_stored_run_opens_and_forecasts_as_it_did(folder):
    fit, result = pyrossm.load(folder), read_json(folder / "result.json", "result")
    for name, matrix in result["params"].items():
        np.testing.assert_allclose(fit.params[name], matrix, atol=1e-12)
    height = fit.model.log_likelihood(fit.data).sum().item()
    assert height == pytest.approx(np.sum(result["log_likelihood"]))
    if not result["data"]["obs_inputs"] and fit.data.covariates is None:
        then, now = pd.read_csv(folder / "forecast.csv"), fit.forecast(2).to_frame()
        assert now["month"].astype(str).tolist() == then["month"].tolist()
        np.testing.assert_allclose(now[["mean", "upper"]], then[["mean", "upper"]])


@pytest.mark.parametrize("release", sorted(SAMPLES.iterdir()), ids=lambda path: path.name)
def test_a_stored_run_knows_the_names_of_its_inputs(release):
    fit, then = pyrossm.load(release / "inputs"), pd.read_csv(release / "inputs" / "forecast.csv")
    w = np.round(20 + walks(0, 2, 20), 2)[1, 18:] / 20
    future = pd.DataFrame({"spare": 0.0, "w": w})
    np.testing.assert_allclose(fit.forecast(2, v=future, matrices={"C": w}).mean["n"], then["mean"])
    with pytest.raises(pyrossm.DataError, match="but the fit has `w`"):
        fit.forecast(2, v=future[["spare"]], matrices={"C": w})


def test_a_fit_of_version_1_from_python_takes_inputs_by_position_and_keeps_row_numbers():
    """Release 0.1 saved it: five differenced rows, with the inputs `p` and `q`."""
    fit = pyrossm.load(SAMPLES / "0.1" / "python.safetensors")
    v = pd.DataFrame({"q": [1.0], "p": [0.0]})
    assert fit.forecast(1, v=v).mean == fit.forecast(1, v=v.to_numpy()).mean
    assert fit.smooth().states.to_frame()["row"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("release", sorted(SAMPLES.iterdir()), ids=lambda path: path.name)
def test_the_other_formats_open(release):
    (ranking,) = read_json(release / "sweep" / "study.json", "study")["rankings"]
    now = compare([release / "sweep"], ranking["criterion"])
    assert [Path(name).name for name in now.names] == ranking["runs"]
    assert read_json(release / "family" / "crosscheck.json", "crosscheck")["agree"]
    state = unpack("checkpoint", (release / "checkpoint.safetensors").read_bytes(), "it")["state"]
    assert state["values"].tolist() == [1.5, -np.inf]


def test_every_version_of_every_format_has_a_sample():
    found = set()
    for kind, newest in VERSIONS.items():
        for path in SAMPLES.rglob(f"{kind}.*"):
            text = path.read_bytes().replace(b"\\", b"")
            versions = range(1, newest + 1)
            found |= {(kind, v) for v in versions if b'"format_version": %d,' % v in text}
    assert found == {(kind, v) for kind, newest in VERSIONS.items() for v in range(1, newest + 1)}
