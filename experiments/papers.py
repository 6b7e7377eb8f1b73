"""What the papers' experiments share: the command line, the config, and writing the results."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

import pyrossm
from pyrossm.families import registry
from pyrossm.study.config.source import open_source
from pyrossm.study.tables import describe, read_table, write_csv

CONFIGS = Path(__file__).parent.parent / "configs"
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_ROLES = ("observed", "state_inputs", "obs_inputs")


@dataclass
class Case:
    """A config's model, with its data as pandas objects."""

    name: str
    model: Any
    y: pd.DataFrame
    u: pd.DataFrame | None
    v: pd.DataFrame | None
    options: dict[str, Any]  # the config's `fit` section

    def fit(self, model: Any = None, rows: slice = slice(None), **options: Any) -> pyrossm.Fit:
        data = (None if x is None else x.iloc[rows] for x in (self.y, self.u, self.v))
        return pyrossm.fit(model or self.model, *data, **(self.options | options))


class Experiment:
    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        self.name, self.arguments, self.out = name, arguments, Path(arguments.out)
        self.out.mkdir(parents=True, exist_ok=True)
        (self.out / "README.md").write_text(f"# {name}\n", encoding="utf-8")

    def case(self, path: str | None) -> Case:
        """The config with its own simulated data, or with the file `path`."""
        source = open_source(CONFIGS / f"{self.name}.yaml", path)
        if path is not None:
            for key, value in self._columns(source.content["data"], path).items():
                source = source.setting(f"data.{key}", value, f"--{key.replace('_', '-')}")
        config = source.validate()
        table = read_table(config.data, source.base_dir)
        origin = "simulated by `python -m experiments.simulate`" if path is None else "supplied"
        self.say(f"Data: {Path(config.data.path).name}, {len(table.y)} rows, {origin}.")
        for note in table.notes:
            self.say(note)
        frames = [
            pd.DataFrame(values, table.index, getattr(table, role)) if values.shape[1] else None
            for values, role in zip((table.y, table.u, table.v), _ROLES, strict=True)
        ]
        declared = config.model.model_dump()
        sizes = (len(getattr(table, role)) for role in _ROLES)
        model = registry.build(declared.pop("family"), declared, *sizes)
        options = config.fit.model_dump(exclude_unset=True)
        return Case(Path(config.data.path).stem, model, *frames, options)

    def _columns(self, section: dict[str, Any], path: str) -> dict[str, Any]:
        """The columns named on the command line, else those of the config that the file has."""
        found = describe(path)
        chosen = {"time": self.arguments.time or found.time}
        for role in _ROLES:
            kept = [name for name in section.get(role, []) if name in found.columns]
            chosen[role] = getattr(self.arguments, role) or kept
        return chosen

    def say(self, text: str) -> None:
        """Print a paragraph, and keep it in the folder's README."""
        print(f"\n{text}", flush=True)
        with (self.out / "README.md").open("a", encoding="utf-8") as file:
            file.write(f"\n{text}\n")

    def table(self, name: str, title: str, frame: pd.DataFrame, show: bool = True) -> None:
        flat = frame.reset_index()
        write_csv(self.out / f"{name}.csv", {str(key): flat[key].tolist() for key in flat})
        text = frame.to_string(float_format="{:.4g}".format, na_rep="-")
        self.say(f"{title} ({name}.csv)" + (f"\n\n```\n{text}\n```" if show else ""))

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=130)


def panels(rows: int, columns: int, width: float = 4.2, **options: Any) -> tuple[Figure, list[Any]]:
    figure = Figure((width * columns, 3.2 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError("give a whole number, at least 2")
    return int(text)


def parser(name: str, description: str | None, files: str | None = None) -> argparse.ArgumentParser:
    out = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    out.set_defaults(name=name)
    out.add_argument("--data", metavar="FILE", nargs=files, help="in place of the simulated data")
    out.add_argument("--out", metavar="DIR", default=f"results/{name}", help="default: %(default)s")
    out.add_argument("--time", metavar="COLUMN", help="the time column of --data")
    for role in _ROLES:
        flag = f"--{role.replace('_', '-')}"
        out.add_argument(flag, nargs="+", metavar="COLUMN", help=f"the {role} of --data")
    return out


def launch(
    run: Callable[[Experiment], None], command: argparse.ArgumentParser, argv: list[str] | None
) -> None:
    arguments = command.parse_args(argv)
    if not arguments.data and any(getattr(arguments, key) for key in ("time", *_ROLES)):
        command.error("columns can be named only together with --data")
    style = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
    try:
        with rc_context(style | {"axes.prop_cycle": f"cycler(color={COLOURS})"}):
            run(Experiment(arguments.name, arguments))
    except (pyrossm.PyroSSMError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    print(f"\nTables and figures are in {arguments.out}")
