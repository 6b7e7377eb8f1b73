"""`init`: a config written for a data file, or an example that is shipped."""

import inspect
import json
import os
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

from pyrossm.errors import ConfigError, DataError, suggest
from pyrossm.study.config.documents import parse_value
from pyrossm.study.tables import Description, describe

_PLAIN_MODEL = """\
  # x_t = A x_{{t-1}} + B u_t + drift  + w_t,  w_t ~ N(0, Q)
  # y_t = C x_t     + D v_t + offset + e_t,  e_t ~ N(0, R)
  # A matrix is zero, identity, free, diagonal, lower, scalar, equal, equicorrelated, a number,
  # or a list of entries such as [[a, 0], [0, 1 - a]].
  states: {states}  # here, a random walk behind each series
  A: identity
  drift: zero
  Q: diagonal
  C: identity
  R: diagonal
  P0: diffuse
  initial_time: 1
"""
_REST = """\
fit:
  method: em  # or mle, map, svi, nuts, pyro_svi, pyro_nuts
  seed: 0
analysis:
  standard_errors: observed
  # forecast: 10
  # bootstrap: 200
# sweep:  # fit every combination, and rank them
#   model.R: [diagonal, scalar]
"""


def starter(data: Path, family: str | None, folder: Path) -> str:
    """A commented config for `data`, to be saved in `folder`."""
    found = describe(data)
    if not found.numeric:
        raise DataError(f"{data} has no column of numbers among {', '.join(found.columns[:10])}.")
    observed, inputs = list(found.numeric), []
    if family == "brand_equity":
        observed, inputs = observed[:1], observed[1:]
    model = _PLAIN_MODEL.format(states=len(observed)) if family is None else _family(family)
    transform = "" if family == "population_growth" else "# "
    return (
        "# Look at it with `pyrossm check`, and fit it with `pyrossm run`.\n"
        f"data:\n  path: {_spelled(_relative(data, folder))}  # relative to this file\n"
        f"{_layout(found)}"
        f"  observed: {_listed(observed)}\n"
        f"  state_inputs: {_listed(inputs)}  # columns that push the states\n"
        "  obs_inputs: []  # columns that shift the observations\n"
        f"  {transform}transform: log  # or difference, centre, standardise, or a list\n"
        f"model:\n{model}{_REST}"
    )


def _layout(found: Description) -> str:
    time = f"time: {_spelled(found.time)}" if found.time else "# time: date  # else rows are steps"
    group = "# group: site  # for a panel, the column that names each row's group"
    if found.group is not None:
        group = f"group: {_spelled(found.group)}  # each group is a data set of its own"
    lines = [time, group, "# missing: [-999]  # more marks of a missing value"]
    if found.times_of_day:
        lines.append("# timezone: Europe/Oslo  # the local clock, if it changes in these data")
        lines.append("# fold: true  # hours as days of 24 columns; for `exponential_smoothing`")
    return "".join(f"  {line}\n" for line in lines)


def _family(name: str) -> str:
    from pyrossm.families import registry

    options = registry.options(name)
    family = registry.FAMILIES[name]
    lines = [f"# {line}" for line in inspect.cleandoc(family.__doc__ or "").splitlines()]
    lines.append(f"family: {name}")
    for key, parameter in inspect.signature(family.__init__).parameters.items():
        if key in options:
            lines.append(f"# {key}: {json.dumps(parameter.default)}")
    lines.append("# R: diagonal  # any matrix can be declared beside the family's options")
    text = "".join(f"  {line.rstrip()}\n" for line in lines)
    return text.replace("# Args:", "# Options:").replace("²", "^2")


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _spelled(text: str) -> str:
    """Text as YAML, with quotes unless it reads back as itself."""
    bare = re.fullmatch(r"[\w./][\w./-]*", text, re.ASCII) and parse_value(text) == text
    return text if bare else json.dumps(text, ensure_ascii=not text.isprintable())


def _listed(names: list[str]) -> str:
    return f"[{', '.join(map(_spelled, names))}]"


def example(name: str) -> dict[str, bytes]:
    """An example's config and data, by file name."""
    folder: Any = files("pyrossm.study") / "examples"
    names = sorted(
        x.name.removesuffix(".yaml") for x in folder.iterdir() if x.name.endswith(".yaml")
    )
    if name not in names:
        raise ConfigError(f"There is no example `{name}`. {suggest(name, names)}")
    config = (folder / f"{name}.yaml").read_bytes()
    data = parse_value(config.decode())["data"]["path"]
    return {data: (folder / data).read_bytes(), f"{name}.yaml": config}
