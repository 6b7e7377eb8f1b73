"""`init`: a config written for a data file, or an example that is shipped."""

import inspect
import json
import os
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

from pyrossm.errors import ConfigError, DataError, suggest
from pyrossm.study.commands import reading
from pyrossm.study.config.documents import parse_value
from pyrossm.study.tables import Description, Table, Timeline, describe, read_table
from pyrossm.study.tables.sheet import listed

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
_CONTINUOUS_MODEL = """\
  # dx = (A x + B u + drift) dt + dW,  Var(dW) = Q dt
  # y  = C x + D v + offset + e,       e ~ N(0, R)
  time: continuous  # the rows keep their own times
  states: {states}  # here, a random walk behind each series
  A: zero  # or `diagonal`, with `P0: stationary` and `offset: free`, for a pull to a mean
  drift: zero
  Q: diagonal
  C: identity
  R: diagonal
  P0: diffuse
"""
_COMMENTS = {
    "header": "the row of column names",
    "across": "the times that run across the header; the cells under them are `value`",
    "time": "without it, rows are steps",
    "period_ending": "each time marks the end of its period",
    "group": "each group is a data set of its own; `series` and `value` fit them together",
    "missing": "more marks of a missing value",
    "flags": "marks after a value, which are dropped",
    "timezone": "the local clock, if it changes in these data",
    "fold": "hours as days of 24 columns; for `exponential_smoothing`",
}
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


def starter(data: Path, family: str | None, folder: Path) -> tuple[str, str]:
    """A commented config for `data`, to be saved in `folder`, and how it reads the file."""
    found = describe(data)
    if not found.numeric:
        raise DataError("\n".join([f"{data} has no series of numbers.", *_left_out(found)]))
    observed, inputs, regressors = list(found.numeric), [], []
    if family == "brand_equity":
        observed, inputs = observed[:1], observed[1:]
    table = _trial(data, found, family is None)
    plain = (_CONTINUOUS_MODEL if found.uneven else _PLAIN_MODEL).format(states=len(observed))
    model = plain if family is None else _family(family)
    if family == "arima":
        observed, regressors = observed[:1], observed[1:]
        if isinstance(table, Table) and (season := _rows_in_a_year(table.timeline)):
            model = model.replace("# seasonal: null", f"seasonal: {season}  # the rows in a year")
    transform = "" if family == "population_growth" else "# "
    config = (
        "# Look at it with `pyrossm check`, and fit it with `pyrossm run`.\n"
        f"data:\n  path: {_spelled(_relative(data, folder))}  # relative to this file\n"
        f"{_layout(found)}"
        f"  observed: {_value(observed)}\n"
        f"  state_inputs: {_value(inputs)}  # columns that push the states\n"
        f"  obs_inputs: {_value(regressors)}  # columns that shift the observations\n"
        "  # covariates: [price]  # columns that the model's expressions use\n"
        f"  {transform}transform: log  # or difference, centre, standardise, or a list\n"
        f"model:\n{model}{_REST}"
    )
    return config, _reading(table, found)


def _trial(data: Path, found: Description, may_be_continuous: bool) -> Table | DataError:
    """The file on its grid, or at its own times if those are uneven."""
    answers = {key: value for key, (value, _) in found.questions.items()}
    section = found.section(data, observed=list(found.numeric), **answers)
    try:
        return read_table(section, continuous=may_be_continuous and found.uneven)
    except DataError as error:
        return error


def _rows_in_a_year(timeline: Timeline) -> int | None:
    """If they are months or quarters."""
    months = {"month": 1, "month day": 1, "quarter": 3}.get(timeline.unit, 0) * timeline.step
    return 12 // months if months in (1, 3) else None


def _left_out(found: Description) -> list[str]:
    reasons = found.left_out.items()
    return [f"Left out {listed(names, len(names))}: {why}." for why, names in reasons if names]


def _reading(table: Table | DataError, found: Description) -> str:
    """The file as the config reads it, with a possible answer to each open question."""
    lines = [*found.notes, *_left_out(found)]
    answers = {key: value for key, (value, _) in found.questions.items()}
    if found.time is None:
        lines.append("No column holds times, so the rows are steps. If one does, set `time`.")
    if isinstance(table, DataError):
        lines.append(f"The config does not read the file yet. {table}")
    else:
        if table.timeline.ticks is not None:
            lines.append("The times are uneven, so the model has `time: continuous`.")
        given = "".join(f", if `{key}` is {value}" for key, value in answers.items())
        lines = [reading.extent(table) + given, *table.notes, *lines]
        lines += [*(f"Warning: {line}" for line in table.warnings), f"\n{reading.series(table)}\n"]
    return "\n".join([*lines, *(f"To settle: {text}" for _, text in found.questions.values())])


def _layout(found: Description) -> str:
    keys = found.section().model_dump(include=set(found.keys))
    keys |= {"delimiter": "tab"} if keys.get("delimiter") == "\t" else {}
    lines = [f"{key}: {_value(keys[key])}{_comment(key)}" for key in found.keys]
    lines += [f"# {key}: {value}  # {text}" for key, (value, text) in found.questions.items()]
    offers = {"time": "date", "group": "site", "missing": "[-999]"}
    offers |= {"timezone": "Europe/Oslo", "fold": "true"} if found.times_of_day else {}
    rest = (key for key in offers if key not in keys and key not in found.questions)
    lines += [f"# {key}: {offers[key]}{_comment(key)}" for key in rest]
    return "".join(f"  {line}\n" for line in lines)


def _comment(key: str) -> str:
    return f"  # {_COMMENTS[key]}" if key in _COMMENTS else ""


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_spelled(key)}: {_value(x)}' for key, x in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str) and not re.fullmatch(r"-[1-9][0-9]*(\.[0-9]*[1-9])?", value):
        return _spelled(value)
    return str(value).lower()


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
