"""The `pyrossm` command. Each subcommand imports what it needs, so `--help` loads no torch."""

import gc
import json
import logging
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from pyrossm.errors import ConfigError, PyroSSMError
from pyrossm.study.storage.disk import check_free, write_together
from pyrossm.study.terminal import expanded, quoted, show
from pyrossm.version import __version__

FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3

app = typer.Typer(
    help="Fit linear Gaussian state-space models from a config.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Config = Annotated[Path, typer.Argument(help="A YAML or JSON config.")]
Fitted = Annotated[Path, typer.Argument(help="A run's folder, a saved fit, or a config.")]
Data = Annotated[Path | None, _option(help="Read this file in place of data.path.", metavar="FILE")]
Set = Annotated[
    list[str] | None,
    _option("--set", help="Override a key, as in fit.method=mle. Repeatable.", metavar="KEY=VALUE"),
]
Overwrite = Annotated[bool, _option("--overwrite", help="Replace what is in the way.")]
Folder = Annotated[
    Path | None, _option("--out", "-o", help="The folder. Default: results/CONFIG.", metavar="DIR")
]
File = Annotated[
    Path | None, _option("--out", "-o", help="Write here, not to standard output.", metavar="FILE")
]


def _version(asked: bool) -> None:
    if asked:
        show(f"pyrossm {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    config: Config,
    out: Folder = None,
    data: Data = None,
    assignments: Set = None,
    overwrite: Overwrite = False,
    workers: Annotated[int, _option(help="Share a sweep among N processes.", metavar="N")] = 1,
    scheduler: Annotated[str | None, _option(help="A Dask scheduler.", metavar="ADDRESS")] = None,
    strict: Annotated[bool, _option("--strict", help="Exit 3 unless every fit converged.")] = False,
    quiet: Annotated[bool, _option("--quiet", "-q", help="Print only problems.")] = False,
) -> None:
    """Fit a config and write the results. The same command finishes an interrupted study."""
    from pyrossm.study.execution import runner, sweep_summary

    if quiet:
        logging.getLogger("pyrossm").setLevel(logging.WARNING)
    content = runner.run(
        config,
        out or Path("results", config.stem),
        data=data,
        overrides=_overrides(assignments),
        overwrite=overwrite,
        workers=workers,
        scheduler=scheduler,
        quiet=quiet,
    )
    failed, unfinished = sweep_summary.shortfalls(content)
    for line in filter(None, (*runner.data_warnings(content) * quiet, failed, unfinished)):
        show(line, sys.stderr)
    if "runs" in content and all(row["status"] == sweep_summary.FAILED for row in content["runs"]):
        raise typer.Exit(BAD_INPUT)
    raise typer.Exit(FAILED if failed else NOT_CONVERGED if strict and unfinished else 0)


@app.command()
def init(
    data: Annotated[Path | None, typer.Argument(help="A data file.", show_default=False)] = None,
    family: Annotated[str | None, _option(help="A ready-made model.", metavar="NAME")] = None,
    example: Annotated[
        str | None, _option(help="Copy an example, such as nile, with its data.", metavar="NAME")
    ] = None,
    out: Annotated[
        Path | None,
        _option("--out", "-o", help="The config to write, or an example's folder.", metavar="PATH"),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented config for a data file and show how it reads, or copy an example."""
    from pyrossm.study.commands import init

    if data is not None and example is None:
        text, reading = init.starter(data, family, out.parent if out else Path())
        show(reading, sys.stderr)
        _deliver(text.encode(), out, overwrite)
    elif example is not None and data is None and family is None:
        paths = {(out or Path()) / name: x for name, x in init.example(example).items()}
        _write(paths, overwrite)
        show(f"Fit it with: pyrossm run {quoted(str([*paths][-1]))}", sys.stderr)
    else:
        raise ConfigError(
            "Give a data file, as in `pyrossm init counts.csv`, or only --example nile."
        )


@app.command()
def check(config: Config, data: Data = None, assignments: Set = None) -> None:
    """Validate and describe a config without fitting it."""
    from pyrossm.study.config.source import open_source

    source = open_source(config, data, _overrides(assignments))
    from pyrossm.study.commands.check import check

    text, problems = check(source)
    show(text)
    raise typer.Exit(BAD_INPUT if problems else 0)


@app.command()
def forecast(
    source: Fitted,
    horizon: Annotated[int | None, _option(help="How many steps.", metavar="N")] = None,
    times: Annotated[
        str | None, _option(help="In continuous time: the times, with commas between.", metavar="T")
    ] = None,
    inputs: Annotated[Path | None, _option(help="The future inputs.", metavar="FILE")] = None,
    level: Annotated[float | None, _option(help="Of the intervals, as 0.9.", metavar="P")] = None,
    draws: Annotated[
        str | None, _option(help="`posterior` adds the parameters' uncertainty.", metavar="KIND")
    ] = None,
    out: File = None,
    data: Data = None,
    assignments: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Forecast as CSV, on the scale of the data file."""
    from pyrossm.study.commands.forecast import forecast

    at = [time.strip() for time in times.split(",")] if times else []
    columns = forecast(source, horizon, inputs, level, data, _overrides(assignments), draws, at)
    _deliver_table(columns, out, overwrite)


@app.command()
def simulate(
    source: Fitted,
    steps: Annotated[
        int | None, _option(help="Rows. Default: as in the data.", metavar="N")
    ] = None,
    draws: Annotated[int, _option(help="How many data sets. Default: 1.", metavar="N")] = 1,
    seed: Annotated[int, _option(help="Default: 0.", metavar="N")] = 0,
    out: File = None,
    data: Data = None,
    assignments: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw data and states from a model, as CSV."""
    from pyrossm.study.commands.simulate import simulate

    columns = simulate(source, steps, draws, seed, data, _overrides(assignments))
    _deliver_table(columns, out, overwrite)


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(help="The folders of runs or sweeps.")],
    by: Annotated[
        str, _option(help="aic, aicc (the default), bic, evidence, loo or lfo.", metavar="NAME")
    ] = "aicc",
    out: Annotated[Path | None, _option("--out", "-o", help="A CSV file.", metavar="FILE")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Rank finished runs on the same data."""
    from pyrossm.study.commands.compare import compare

    found = compare(folders, by)
    show(str(found))
    if out is not None:
        _deliver_table(found.columns, out, overwrite)


@app.command()
def crosscheck(
    config: Config,
    methods: Annotated[
        str, _option(help="Any methods of fit. Default: em,mle,svi,nuts.", metavar="LIST")
    ] = "em,mle,svi,nuts",
    out: Folder = None,
    data: Data = None,
    assignments: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit by several methods, and say where they disagree."""
    from pyrossm.study.config.source import open_source

    source = open_source(config, data, _overrides(assignments))
    from pyrossm.study.commands.crosscheck import FILES, crosscheck
    from pyrossm.study.commands.inputs import single_job

    job, folder = single_job(source, "crosscheck"), out or Path("results", config.stem)
    for name in FILES:
        check_free(folder / name, overwrite)
    found, files = crosscheck(job, methods.replace(",", " ").split())
    show(str(found))
    _write({folder / name: content for name, content in files.items()}, overwrite)
    sound = not found.failures and all(found.verification["verified"])
    raise typer.Exit(0 if sound else FAILED)


@app.command()
def schema(out: File = None, overwrite: Overwrite = False) -> None:
    """Print the JSON Schema of a config, for an editor."""
    from pyrossm.study.commands.schema import schema

    _deliver(f"{json.dumps(schema(), indent=2)}\n".encode(), out, overwrite)


def _write(files: dict[Path, bytes], overwrite: bool) -> None:
    write_together(files, overwrite)
    show("\n".join(f"Wrote {path}" for path in files), sys.stderr)


def _deliver(content: bytes, out: Path | None, overwrite: bool) -> None:
    if out is None:
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        _write({out: content}, overwrite)


def _deliver_table(columns: dict[str, Any], out: Path | None, overwrite: bool) -> None:
    from pyrossm.study.storage.formats import csv_bytes

    _deliver(csv_bytes(columns), out, overwrite)


def _overrides(assignments: list[str] | None) -> dict[str, Any]:
    from pyrossm.study.config.documents import parse_value

    overrides = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise ConfigError(f"`--set {assignment}` needs a key and a value, as in fit.seed=1.")
        overrides[key.strip()] = parse_value(value)
    return overrides


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        show(record.getMessage(), sys.stderr)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """A warning that is meant for users is shown without its source, and any other not at all."""
    if category is UserWarning:
        show(f"Warning: {message}", sys.stderr)


def execute(arguments: list[str]) -> int:
    """Run a command line, and return its exit status."""
    logger, handler = logging.getLogger("pyrossm"), _Log()
    level = logger.level
    # On a terminal, bars take the place of a line for each run.
    logger.setLevel(logging.INFO if sys.stderr.isatty() else logging.DEBUG)
    logger.addHandler(handler)
    try:
        app(expanded(arguments), prog_name="pyrossm")
    except PyroSSMError as error:
        show(f"Error: {error}", sys.stderr)
        return BAD_INPUT
    except SystemExit as stop:
        if stop.code == 130:
            show("Interrupted. The same command carries on from what was saved.", sys.stderr)
        return int(stop.code or 0)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return 0


def main() -> None:
    # Importing torch makes a million lasting objects. Searching them for cycles, and taking them
    # apart at the end, would cost a small run more than its fit does.
    gc.set_threshold(1_000_000, 5, 5)
    if not sys.warnoptions:
        warnings.showwarning = _show_warning
    status = execute(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
