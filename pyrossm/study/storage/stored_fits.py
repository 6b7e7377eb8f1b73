"""A fit in one file, with its data and all else that a forecast needs."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pyrossm.analysis.prediction.transformed import transformed
from pyrossm.api.result import Fit
from pyrossm.atomic import reporting
from pyrossm.errors import ConfigError, PyroSSMError, StorageError
from pyrossm.families import registry
from pyrossm.inference.bayes.posterior import Posterior
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.data.observations import NAME_FIELDS, Observations
from pyrossm.model.interface import (
    declaration_of,
    declared_for,
    for_rows,
    parameterisation_of,
    values_of,
    with_names,
    with_values,
)
from pyrossm.model.memory import Resources
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import as_device
from pyrossm.model.spec.literals import PerSeries, TimeVarying
from pyrossm.study.config.source import Source
from pyrossm.study.execution.future import Origin
from pyrossm.study.storage import indexes
from pyrossm.study.storage.archive import pack, unpack, version_of
from pyrossm.study.storage.disk import write_new
from pyrossm.study.storage.folder import FIT, RESULT, STUDY
from pyrossm.study.storage.formats import read_json
from pyrossm.study.tables import Timeline
from pyrossm.transforms import Transform
from pyrossm.version import __version__

_NAMES = (*NAME_FIELDS, "covariate_columns")
_AS_THEY_ARE = (
    *("method", "pool", "log_likelihood", "iterations", "history", "n_obs", "passes"),
    *("steps", "maxima", "warnings", "priors"),
)


@dataclass(frozen=True)
class Stored:
    fit: Fit
    origin: Origin | None  # None for a fit that was made in Python


@cpu_by_default
def save(fit: Fit, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fit, with its data, to one safetensors file that `load` reopens.

    A matrix that is a Python function or a module is not stored, but its parameters are.
    """
    if not isinstance(fit, Fit):
        raise ConfigError(f"`save` needs a Fit first, not a {type(fit).__name__}.")
    write_new(_path(path), dumps(fit, None), overwrite)


@cpu_by_default
def load(
    path: str | os.PathLike[str], *, device: Any = "cpu", model: StateSpaceModel | None = None
) -> Fit:
    """Reopen a fit from a run's folder, or from a file that `save` wrote.

    It needs neither the config nor the data file, and nothing in it is executed.

    Args:
        device: where to put the fit.
        model: only for a model with Python functions or modules: the same declaration again. It is
            left unchanged.

    Raises:
        StorageError: if the file holds no fit, or needs a `model` that is not given or not its own.
    """
    return reopen(path, device, model).fit


def dumps(fit: Fit, origin: Origin | None) -> bytes:
    model, names = fit.model, parameterisation_of(fit.model).names
    functions = [name for name, d in parameterisation_of(model).declared.items() if d.function]
    content = {name: getattr(fit, name) for name in _AS_THEY_ARE} | {
        "pyrossm": __version__,
        "resources": fit._resources._asdict(),
        "declaration": None if functions else _declaration(model),
        "family": None if functions else registry.describe(model),
        "functions": functions,
        "time_unit": parameterisation_of(model).context.time_unit,
        "function_check": _log_likelihood(model, fit.data) if functions else None,
        "name": model.name,
        "parameters": names,
        "values": values_of(model),
        "status": fit.status,
        "boundary": fit._on_boundary,
        "culprits": fit._culprits,
        "data": _observations(fit.data),
        "original": None if fit.original is None else _observations(fit.original),
        "transform": fit.transform.to_dict(),
        "posterior": fit.posterior and fit.posterior._record,
        "origin": origin
        and {
            "config": origin.config.resolved(),
            "timeline": origin.timeline.to_dict(),
            "groups": origin.groups,
        },
    }
    return pack("fit", content)


def reopen(path: Any, device: Any = "cpu", model: StateSpaceModel | None = None) -> Stored:
    file, device = _file(_path(path)), as_device(device)
    with reporting("read", file):
        raw = file.read_bytes()
    content = unpack("fit", raw, file, device)
    try:
        if version_of(raw) == 1:
            content = _from_version_1(content)
        if version_of(raw) < 3:  # which adds functions, covariates and uneven times, all optional
            content = content | {"functions": []}
        _require_model(content["functions"], model, file)
        return Stored(_fit(content, device, model), _origin(content["origin"]))
    except _OtherModel:
        raise
    except (PyroSSMError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise StorageError(f"{file} does not hold a valid fit: {error!r}") from None


class _OtherModel(StorageError):
    """The file is sound, but the `model` given with it is not the one that it needs."""


def _require_model(functions: list[str], model: Any, file: Path) -> None:
    if functions and not isinstance(model, StateSpaceModel):
        raise _OtherModel(
            f"In {file}, {' and '.join(functions)} came from a Python function, which is never "
            "stored. Declare the model again, and call `pyrossm.load(path, model=model)`."
        )
    if model is not None and not functions:
        raise _OtherModel(f"{file} holds its whole model: leave out `model`.")


@torch.no_grad()
def _log_likelihood(model: StateSpaceModel, data: Observations) -> torch.Tensor:
    """By which a function is known again."""
    return model.log_likelihood(data).double().cpu()


def _declared(content: Mapping[str, Any], data: Observations, model: Any) -> StateSpaceModel:
    """The stored model, or a copy of the user's for these data, with values yet to be set."""
    if model is None:
        declaration = content["declaration"] | {"name": content["name"]}
        if content["family"] is None:
            return StateSpaceModel(**declaration)
        return registry.restore(content["family"], declaration)
    try:
        model = declared_for(model, data, None, content.get("time_unit"))
        model = transformed(copy.deepcopy(model), data, None, None, None)[0]
    except PyroSSMError as error:
        raise _OtherModel(f"`model` does not suit the stored data. {error}") from None
    for name in sorted({*parameterisation_of(model).names} ^ {*content["parameters"]})[:1]:
        raise _OtherModel(f"`model` is not the one that was fitted: only one of them has `{name}`.")
    return model


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 2 adds row numbers, and the inputs' names and resources that a config holds."""
    origin, dropped = _origin(content["origin"]), Transform.from_dict(content["transform"]).dropped
    added: dict[str, Any] = dict.fromkeys(("u_columns", "v_columns", "u_groups", "v_groups"))
    added |= {"first_row": 0, "frames": True}
    original = content["original"] and content["original"] | added
    resources = {}
    if origin is not None:
        resources = origin.config.fit.model_dump(include=set(Resources._fields))
        section = origin.config.data
        added |= {"u_columns": section.state_inputs, "v_columns": section.obs_inputs}
    return content | {
        "data": content["data"] | added | {"first_row": dropped},
        "original": original,
        "resources": resources,
    }


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ConfigError(f"`path` is {path!r:.40}: give the path of a file.")
    return Path(os.path.expanduser(path))


def _file(path: Path) -> Path:
    path = path.parent if path.name == RESULT else path
    if not os.path.isdir(path):
        return path
    if (path / RESULT).exists():
        read_json(path / RESULT, "result")
    elif (path / STUDY).exists():
        runs = sorted(read_json(path / STUDY, "study")["runs"], key=lambda run: run["rank"] != 1)
        raise StorageError(
            f"{path} holds a sweep. Name one of its runs, such as {path / runs[0]['run']}."
        )
    elif not (path / FIT).exists() or (path / ".pyrossm").exists():
        raise StorageError(f"{path} holds no finished run.")
    return path / FIT


def _declaration(model: StateSpaceModel) -> dict[str, Any]:
    """Known arrays that grow with the data are kept as tensors."""
    declaration = declaration_of(model)
    for name, declared in parameterisation_of(model).declared.items():
        if isinstance(declared.options.structure, TimeVarying | PerSeries):
            declaration[name] = {key: np.asarray(x, float) for key, x in declaration[name].items()}
    return declaration


def _observations(data: Observations) -> dict[str, Any]:
    kept = ("y", "u", "v", "lengths", *_NAMES, "first_row", "frames", "covariates")
    return {name: getattr(data, name) for name in kept} | {"index": indexes.encode(data.index)}


def _read_observations(stored: Mapping[str, Any]) -> Observations:
    names = {key: tuple(stored.get(key) or ()) or None for key in _NAMES}
    return Observations(**{**stored, **names, "index": indexes.decode(stored["index"])})


def _fit(content: Mapping[str, Any], device: torch.device, given: StateSpaceModel | None) -> Fit:
    values, status = content["values"], content["status"]
    data = _read_observations(content["data"])
    model = _declared(content, data, given).to(device, values.dtype)
    # Parameters are matched by name, so that their order inside the model is free to change.
    position = {name: at for at, name in enumerate(content["parameters"])}
    order = [position[name] for name in parameterisation_of(model).names]
    model, posterior = with_names(with_values(model, values[..., order]), data.names), None
    model = for_rows(model, data)
    if given is not None:
        now, then = _log_likelihood(model, data), content["function_check"].cpu()
        tolerance = torch.finfo(values.dtype).eps ** 0.4
        if not now.isclose(then, tolerance, tolerance, equal_nan=True).all():
            raise _OtherModel(
                "`model` is not the one that was fitted: at the stored values its log-likelihood "
                f"is {float(now.sum()):.6f}, where that one's was {float(then.sum()):.6f}."
            )
    resources = Resources(**content["resources"])
    if resources.engine == "compiled":  # this may be another machine, or a device
        resources = resources._replace(engine="auto")
    if content["posterior"] is not None:
        record = {name: draws.cpu() for name, draws in content["posterior"].items()}
        record["values"] = record["values"][..., order]
        posterior = Posterior(model, data, content["pool"], record, resources)
    return Fit(
        **{name: content[name] for name in _AS_THEY_ARE},
        model=model,
        data=data,
        posterior=posterior,
        original=content["original"] and _read_observations(content["original"]),
        transform=Transform.from_dict(content["transform"]),
        status=status if isinstance(status, str) else np.array(status),
        _on_boundary=content["boundary"][..., order],
        _culprits=content["culprits"],
        _resources=resources,
    )


def _origin(stored: Mapping[str, Any] | None) -> Origin | None:
    if stored is None:
        return None
    config, groups = Source(stored["config"], Path()).validate(), stored["groups"]
    return Origin(config, Timeline.from_dict(stored["timeline"]), groups and tuple(groups))
