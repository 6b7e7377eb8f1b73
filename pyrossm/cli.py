"""The `pyrossm` command. Each subcommand imports what it needs, so `--help` loads no torch."""

import gc
import logging
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from pyrossm import __version__
from pyrossm.errors import ConfigError, PyroSSMError
from pyrossm.study.terminal import show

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


Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML or JSON config.")]
Data = Annotated[Path | None, _option(help="Read this file in place of data.path.", metavar="FILE")]
Set = Annotated[
    list[str] | None,
    _option("--set", help="Override a key, as in fit.method=mle. Repeatable.", metavar="KEY=VALUE"),
]
Overwrite = Annotated[bool, _option("--overwrite", help="Replace what is in the way.")]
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
    out: Annotated[
        Path | None,
        _option("--out", "-o", help="The folder. Default: results/<config>.", metavar="DIR"),
    ] = None,
    data: Data = None,
    assignments: Set = None,
    overwrite: Overwrite = False,
    workers: Annotated[int, _option(help="Share a sweep among N processes.", metavar="N")] = 1,
    scheduler: Annotated[str | None, _option(help="A Dask scheduler.", metavar="ADDRESS")] = None,
    strict: Annotated[bool, _option("--strict", help="Exit 3 unless every fit converged.")] = False,
    quiet: Annotated[bool, _option("--quiet", "-q", help="Print only problems.")] = False,
) -> None:
    """Fit a config and write the results. The same command finishes an interrupted study."""
    from pyrossm.study import ranking, runner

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
    failed, unfinished = ranking.shortfalls(content)
    for line in filter(None, (failed, unfinished)):
        show(line, sys.stderr)
    raise typer.Exit(FAILED if failed else NOT_CONVERGED if strict and unfinished else 0)


def _overrides(assignments: list[str] | None) -> dict[str, Any]:
    from pyrossm.study.documents import parse_value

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


def execute(arguments: list[str]) -> int:
    """Run a command line, and return its exit status."""
    logger, handler = logging.getLogger("pyrossm"), _Log()
    level = logger.level
    # On a terminal, bars take the place of a line for each run.
    logger.setLevel(logging.INFO if sys.stderr.isatty() else logging.DEBUG)
    logger.addHandler(handler)
    try:
        app(arguments, prog_name="pyrossm")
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
    status = execute(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
