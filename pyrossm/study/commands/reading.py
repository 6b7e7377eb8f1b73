"""How a file was read, in the words that `init` and `check` print."""

import numpy as np

from pyrossm.analysis.text import tabulate
from pyrossm.study.tables import Table
from pyrossm.study.tables.sheet import listed
from pyrossm.study.tables.spacing import describe_step

_SHOWN = 40


def extent(table: Table) -> str:
    """The rows, the groups, the span of time and the step."""
    timeline = table.timeline
    groups = np.arange(len(timeline.lengths))
    first, last = (timeline.at(groups, rows) for rows in (0 * groups, timeline.lengths - 1))
    ends = timeline.labels(first.sort_values()[:1].append(last.sort_values()[-1:]))
    among = f" in {len(table.groups):,} groups ({listed(table.groups, 3)})" if table.groups else ""
    step = f"in steps of {describe_step(timeline.unit, timeline.step, timeline.decimals)}"
    return (
        f"{table.path}: {timeline.lengths.sum():,} rows{among}, {timeline.name} {ends[0]} to "
        f"{ends[1]} {step if timeline.step else 'at uneven times'}"
    )


def series(table: Table) -> str:
    """A line for each series, with its gaps and its range."""
    y = table.original.reshape(-1, len(table.observed))
    seen = (~np.isnan(table.y)).reshape(-1, len(table.observed)).sum(0)
    columns = {"observed": seen, "missing": table.timeline.lengths.sum() - seen}
    columns |= {"least": np.fmin.reduce(y), "most": np.fmax.reduce(y)}
    return tabulate(
        {"series": table.observed} | {k: x.tolist() for k, x in columns.items()}, _SHOWN
    )
