"""A posterior in ArviZ's schema. Files are written by xarray, so ArviZ loads only when asked."""

import os
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from pyrossm.atomic import replace_or_keep, reporting
from pyrossm.errors import StorageError
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import parameterisation_of, state_names
from pyrossm.model.module import StateSpaceModel

Groups = dict[str, xr.Dataset]

_DIMENSIONS = {
    "A": ("state", "state_from"),
    "B": ("state", "state_input"),
    "drift": ("state",),
    "Q": ("state", "state_other"),
    "C": ("observed", "state"),
    "D": ("observed", "obs_input"),
    "offset": ("observed",),
    "R": ("observed", "observed_other"),
    "m0": ("state",),
    "P0": ("state", "state_other"),
}
_STATISTICS = {"density": "lp", "log_likelihood": "total_log_likelihood"}


def _series(count: int) -> list[str]:
    return ["series"] if count == 1 else [f"series_{k}" for k in range(count)]


def _labels(model: StateSpaceModel, data: Observations) -> dict[str, Any]:
    states = state_names(model) or range(model.states)
    labels: dict[str, Any] = {"parameter": list(parameterisation_of(model).names)}
    for kind, names in (("state", states), ("observed", data.columns or range(model.observed))):
        if len(set(names)) == len(names):
            labels |= dict.fromkeys((kind, f"{kind}_from", f"{kind}_other"), list(names))
    if data.covariate_columns:
        labels["covariate"] = list(data.covariate_columns)
    if data.groups is not None:
        labels["series"] = [str(group) for group in data.groups]
    # Series with times of their own share only the row numbers.
    times = np.asarray(None if isinstance(data.index, list) or not data.frames else data.index)
    if times.shape == (data.steps,):
        labels["time"] = times if times.dtype.kind in "iufM" else times.astype(str)
    return labels


def _dataset(variables: dict[str, tuple[list[str], Any]], labels: dict[str, Any]) -> xr.Dataset:
    arrays = {name: (dims, x.detach().cpu().numpy()) for name, (dims, x) in variables.items()}
    dataset = xr.Dataset(arrays, attrs={"inference_library": "pyrossm"})
    sizes = dataset.sizes.items()
    return dataset.assign_coords({dim: labels.get(str(dim), np.arange(n)) for dim, n in sizes})


def groups(
    model: StateSpaceModel, data: Observations, record: dict[str, Tensor], draws: dict[str, Tensor]
) -> Groups:
    """The `draws` of the matrices that vary, every parameter, the sampler's record and the data."""
    labels, matrices = _labels(model, data), {}
    lead = ["chain", "draw", *_series(record["values"].ndim - 3)]
    for name, x in draws.items():
        own = _DIMENSIONS[name]
        matrices[name] = (["chain", "draw", *_series(x.ndim - 2 - len(own)), *own], x)
    taken = {*lead, *_DIMENSIONS, *(dim for dims, _ in matrices.values() for dim in dims)}
    for k, name in enumerate(labels["parameter"]):
        if name.isidentifier() and name not in taken:
            matrices[name] = (lead, record["values"][..., k])
    given = {"y": "observed", "u": "state_input", "v": "obs_input", "covariates": "covariate"}
    rows = {
        name: ([*_series(len(data.batch_shape)), "time", dim], x.expand(*data.batch_shape, -1, -1))
        for name, dim in given.items()
        if (x := getattr(data, name)) is not None and x.numel()
    }
    found = {
        "posterior": matrices,
        "parameters": {"value": ([*lead, "parameter"], record["values"])},
        "sample_stats": {
            _STATISTICS.get(name, name): (lead, x)
            for name, x in record.items()
            if x.ndim == len(lead)
        },
        "observed_data": {"y": rows.pop("y")},
        "constant_data": rows,
    }
    return {name: _dataset(group, labels) for name, group in found.items() if group}


def to_arviz(datasets: Groups) -> Any:
    with warnings.catch_warnings():
        # ArviZ announces its next version on import, and warns of groups outside its schema.
        warnings.simplefilter("ignore")
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**datasets)  # type: ignore[arg-type]
    return xr.DataTree.from_dict(datasets)


def netcdf(datasets: Groups) -> bytes:
    """The bytes of a NetCDF file with a group for each dataset."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "posterior.nc")
        for k, (name, dataset) in enumerate(datasets.items()):
            dataset.to_netcdf(path, mode="a" if k else "w", group=name, engine="h5netcdf")
        return path.read_bytes()


def save(datasets: Groups, path: str | os.PathLike[str]) -> None:
    """Write a NetCDF file. A failure leaves any earlier file whole."""
    path = Path(os.path.expanduser(path))
    if not os.path.isdir(path.parent):
        raise StorageError(f"The posterior cannot be written: there is no folder {path.parent}.")
    with reporting("write", path):
        replace_or_keep({path: netcdf(datasets)})
