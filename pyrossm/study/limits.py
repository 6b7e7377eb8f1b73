"""Every limit on what a study reads. Each is checked before the memory is allocated."""

from pyrossm.errors import DataError, PyroSSMError

MAX_FILE_BYTES = 2**30
"""A data file, and the unpacked content of a Parquet file."""
MAX_WORKBOOK_BYTES = 2**28
"""The unpacked content of an xlsx file."""
MAX_WORKBOOK_CELLS = 20_000_000
MAX_CELLS = 200_000_000
"""Cells in a data file, and in the arrays made from it, padding included."""
MAX_COLUMNS = 100_000
MAX_TITLE_ROWS = 200
"""Rows searched for the header."""
MAX_INSERTED_ROWS = 1_000_000
"""Rows inserted for skipped time steps, beyond one for each row of the file."""

MAX_CONFIG_BYTES = 2**20
MAX_CONFIG_DEPTH = 32
MAX_CONFIG_VALUES = 500_000
"""Values in a config once its aliases are expanded."""
MAX_CONFIG_CHARACTERS = 16 * MAX_CONFIG_BYTES
"""Text in a config once its aliases are expanded."""
MAX_RUNS = 10_000
"""Runs in a sweep."""
MAX_HORIZON = 1_000_000
"""Steps in a forecast."""


def check(
    amount: int, limit: int, what: str, advice: str = "", error: type[PyroSSMError] = DataError
) -> None:
    """Refuse an amount past its limit. `what` is a clause with `{}` in place of the amount."""
    if amount > limit:
        before, _, after = what.rpartition("{}")
        raise error(f"{before}{amount:,}{after}; the limit is {limit:,}. {advice}".rstrip())
