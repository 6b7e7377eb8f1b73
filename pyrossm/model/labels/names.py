"""The names of columns and series, and when two lists of them mean the same."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pyrossm.errors import DataError
from pyrossm.warning import warn

Columns = tuple[str, ...] | None


class Names(NamedTuple):
    """The names of the columns of y, u and v, and of their series if they are lists."""

    y: Columns = None
    u: Columns = None
    v: Columns = None
    series: Columns = None
    u_series: Columns = None
    v_series: Columns = None

    def of_columns(self) -> "Names":
        return Names(self.y, self.u, self.v)


def names_of(labels: Any) -> tuple[str, ...]:
    return tuple(map(str, labels))


def listing(names: Sequence[Any]) -> str:
    return ", ".join(f"`{name}`" for name in names[:8]) + ", ..." * (len(names) > 8)


def misplaced(found: Sequence[Any], known: Sequence[str]) -> bool:
    """Whether any known name is found in another place than its own."""
    among = set(known)
    return any(x in among and (x,) != tuple(known[k : k + 1]) for k, x in enumerate(found))


def check_series(found: Any, known: Columns, key: str) -> None:
    """Refuse series that are taken by position, if their names say otherwise."""
    if not found or known is None:
        return
    if misplaced(found, known) or (len(found) < len(known) and found[0] in known):
        raise DataError(
            f"{key} has the series {listing(found)}, but must have {listing(known)}, in that order."
        )


def warn_of_position(difference: str) -> None:
    warn(
        f"{difference} They are matched by position. If that is meant, rename them or pass arrays."
    )


def column_order(
    key: str, found: Columns, known: Columns, strict: bool = False, whose: str = "the fit"
) -> list[int] | None:
    """Where each `known` column is among those `found`, or None to take them as they come.

    Spare columns of an input are left out. A known name in the wrong place is refused. Other
    names may be those of other data, so they give a warning, unless `strict` refuses them.
    """
    if found is None or known is None or found == known:
        return None
    numbered = any(x == names_of(range(len(x))) for x in (found, known))
    fits = len(found) == len(known) or not (key == "y" or numbered)
    position = {name: k for k, name in enumerate(found)}
    if fits and len(position) == len(found) and len(position.keys() & known) == len(known):
        return [position[name] for name in known]
    if numbered or all(map(str.isdigit, found)) != all(map(str.isdigit, known)):
        return None
    difference = f"{key} has the columns {listing(found)}, but {whose} has {listing(known)}."
    if strict or len(found) != len(known) or misplaced(found, known):
        raise DataError(f"{difference} Give it those, or pass an array to go by position.")
    warn_of_position(difference)
    return None
