"""What the spacing of times says: a clock that changes, stamps off the grid, a date order."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyrossm.study.tables import spacing
from pyrossm.study.tables.date_parsing import ParsedTimes, Unreadable
from pyrossm.study.tables.timeline import DAY

ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
)
"""One for each common rule by which clocks change."""
_FEWEST_GAPS = 5
_STEPS = [x * 10**6 for x in (1, 2, 5, 10, 15, 20, 30)]
_STEPS += [60 * x for x in _STEPS] + [x * spacing.HOUR for x in (1, 2, 3, 4, 6, 8, 12)]


def _gaps(ticks: np.ndarray, lines: np.ndarray) -> np.ndarray:
    order = np.lexsort((ticks, lines))
    return np.diff(ticks[order])[np.diff(lines[order]) == 0]


def find_zones(read: Callable[[str | None], ParsedTimes], lines: np.ndarray) -> list[str]:
    """The zones whose clock changes explain skipped or repeated times. `read` takes a zone."""

    def uneven(zone: str | None) -> float:
        try:
            times = read(zone)
            if zone is None and (times.unit != "instant" or times.offsets is not None):
                return 0
            times = spacing.in_zone(times, zone, lines) if zone else times
        except Unreadable:
            return np.inf
        gaps = _gaps(times.ticks - (0 if times.offsets is None else times.offsets), lines)
        step = np.median(gaps) if len(gaps) else DAY
        return 0 if step >= DAY else (gaps != step).sum()

    local = uneven(None)
    return [zone for zone in ZONES if local and uneven(zone) < local]


def at_clock_change(times: ParsedTimes) -> np.ndarray:
    """Which times of day occur twice in some zone."""
    twice = np.zeros(len(times.ticks), bool)
    with suppress(Unreadable):
        for zone in ZONES if times.unit == "instant" and (times.ticks % DAY).any() else ():
            early, late = (spacing.localised(times.ticks, zone, x).asi8 for x in (True, False))
            twice |= early != late
    return twice


def skipped_somewhere(times: ParsedTimes) -> np.ndarray:
    """Which times of day some zone skips."""
    return np.any([spacing.skipped_by_clock(times, zone) for zone in ZONES], axis=0)


def find_rounding(times: ParsedTimes, lines: np.ndarray, seen: np.ndarray) -> str | None:
    """The round step that the stamps keep to, if those of the rows `seen` are near it."""
    gaps = _gaps(times.ticks, lines)
    gaps = gaps[gaps > 0]
    if times.unit != "instant" or len(gaps) < 2:
        return None
    usual = np.quantile(gaps, 0.4)
    step = min(_STEPS, key=lambda step: abs(np.log(step / usual)))
    moves = np.abs(spacing.rounded(times, step).ticks - times.ticks)[seen]
    jitter = (gaps % step).any() and moves.max() < step / 4 and abs(usual / step - 1) < 0.15
    exact = (gaps == usual).mean() > 0.9 and usual != step
    return spacing.describe_step("instant", step) if jitter and not exact else None


def is_uneven(times: ParsedTimes, lines: np.ndarray) -> bool:
    """Whether the times keep to no grid, or only to one that they leave mostly empty.

    A stray time among even ones is more likely a slip, and so is a repeat.
    """
    gaps = _gaps(times.ticks - (0 if times.offsets is None else times.offsets), lines)
    gaps = gaps[gaps > 0]
    if len(gaps) < _FEWEST_GAPS:
        return False
    try:
        timeline, steps = spacing.lay_out("", times, lines, None, None, [])
    except Unreadable:
        values, counts = np.unique(gaps, return_counts=True)
        return bool(np.count_nonzero(gaps % values[counts.argmax()]) > max(2, len(gaps) / 10))
    apart = _gaps(steps, lines)
    return bool(timeline.lengths.sum() > 2 * len(steps) and np.median(apart[apart > 0]) > 1)


def even_order(read: Callable[[str], ParsedTimes]) -> str | None:
    """The only order of day, month and year in which the dates leave no long gap."""
    found = []
    for order in ("dmy", "mdy", "ymd"):
        with suppress(Unreadable):
            gaps = np.diff(np.unique(read(order).ticks // DAY))
            found += [order] * bool(len(gaps) < 3 or gaps.max() <= 5 * np.median(gaps))
    return found[0] if len(found) == 1 else None
