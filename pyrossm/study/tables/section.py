"""The `data:` section of a config."""

import re
import unicodedata
from datetime import date
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from pyrossm import transforms
from pyrossm.errors import ConfigError

UNITS = ("year", "quarter", "month", "week", "business day", "day", "hour", "minute", "second")
ROW_KEYS = ("comment", "skip_rows", "header", "columns", "skip_after_header", "skip_footer")
"""The keys that say where the table is among a file's rows."""
TIME_KEYS = ("frequency", "timezone", "date_order", "date_format", "period_ending", "round_times")
INPUT_KEYS = ("state_inputs", "obs_inputs", "covariates")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad"))


def tidy(text: str) -> str:
    """Text without invisible characters, and with single ordinary spaces between its words."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def parse_frequency(frequency: str | float) -> tuple[float, str]:
    """The count and unit of a frequency. A bare number has the unit ""."""
    text = str(frequency).lower().replace("_", " ")
    match = re.fullmatch(rf"([1-9][0-9]{{0,5}})? ?({'|'.join(UNITS)})s?", text)
    if match:
        return int(match[1] or 1), match[2]
    if not isinstance(frequency, str) and 0 < frequency < 1e15:
        return frequency, ""
    raise ConfigError(
        f"`{frequency}` is not a frequency. Give a positive number, or a unit with an optional "
        f"count, such as `15 minutes`. The units are {', '.join(UNITS)}."
    )


def name_key(name: str) -> str:
    """What remains of a name when letter case and spacing are ignored."""
    return re.sub(r"[ _]", "", tidy(name).casefold().lstrip("#"))


def _as_text(value: Any) -> Any:
    """YAML reads a column called 2020 as a number, and Python callers pass paths and dates."""
    if isinstance(value, int | float | date) and not isinstance(value, bool):
        return str(value)
    return value.__fspath__() if hasattr(value, "__fspath__") else value


def _as_list(value: Any) -> Any:
    if value is None:
        return []
    return value if isinstance(value, list | tuple) else [value]


def _unlisted(value: Any) -> Any:
    """A list of one name is that name, so that both spellings are the same config."""
    return next(iter(value), None) if isinstance(value, list | tuple) and len(value) < 2 else value


def _one_or_many(item: dict[str, Any]) -> Any:
    def schema(generated: dict[str, Any]) -> None:
        del generated["type"], generated["items"]
        generated["anyOf"] = [item, {"type": "array", "items": item}, {"type": "null"}]

    return schema


Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[
    list[Text],
    BeforeValidator(_as_list),
    Field(json_schema_extra=_one_or_many({"type": ["string", "number"]})),
]
Columns = Annotated[Text | list[Text] | None, BeforeValidator(_unlisted)]
Count = Annotated[int, Field(ge=0, le=10**9)]
Transforms = Annotated[
    list[Annotated[str, AfterValidator(transforms.canonical)]],
    BeforeValidator(_as_list),
    Field(json_schema_extra=_one_or_many({"enum": list(transforms.SPELLINGS)})),
]


class DataSection(BaseModel):
    """Which file to read, and which of its columns play which part."""

    model_config = ConfigDict(extra="forbid")

    path: Text = Field(
        description="A text, xlsx, Parquet, Stata or HTML file, relative to the config."
    )
    time: Columns = Field(
        default=None,
        description="The time column, or its parts from the longest to the shortest, such as "
        "[year, month]. Without it, rows are steps in file order.",
    )
    observed: Texts = Field(
        default=[], description="The observed series y. Default: all that have no other part."
    )
    state_inputs: Texts = Field(default=[], description="The inputs u of the state equation.")
    obs_inputs: Texts = Field(default=[], description="The inputs v of the observation equation.")
    covariates: Texts | None = Field(
        default=None, description="The columns that the model's expressions use."
    )
    time_unit: str | None = Field(
        default=None,
        description="In continuous time, the unit in which dates count, such as hours. "
        "Default: days.",
    )
    transform: Transforms = Field(
        default=[],
        description="log, difference, centre or standardise, or a list of them, applied in order "
        "to the observed series.",
    )
    start: str | int | float | None = Field(
        default=None, description="The first time to keep; a row count from 1 without `time`."
    )
    end: str | int | float | None = Field(
        default=None, description="The last time to keep; a row count from 1 without `time`."
    )
    group: Columns = Field(
        default=None, description="The column or columns that name each row's group, for a panel."
    )
    series: Columns = Field(
        default=None,
        description="The column or columns that name each row's series, in a long table.",
    )
    value: Text | None = Field(default=None, description="The column of values in a long table.")
    fold: bool = Field(
        default=False, description="Fold hourly rows into days, with 24 columns for each series."
    )
    sheet: Text | None = Field(
        default=None, description="The sheet of a workbook. Default: the one with the columns."
    )
    encoding: Text | None = Field(
        default=None, description="The text encoding, such as cp1251. Default: detected."
    )
    delimiter: str | None = Field(
        default=None, description="The character between cells, or `tab`. Default: detected."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark. Default: detected."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None, description="The order of day, month and year in dates such as 01/02/2024."
    )
    frequency: str | int | float | None = Field(
        default=None,
        description="The length of one step: a number, or a unit such as month, business day or "
        "15 minutes. Default: detected.",
    )
    timezone: str | None = Field(
        default=None, description="The zone of the local clock, such as Europe/Oslo."
    )
    missing: Texts | dict[Text, Texts] = Field(
        default=[],
        description="More marks of a missing value, such as -999; or such marks by column.",
    )
    flags: Texts | None = Field(
        default=None, description="Marks that follow a value and are no part of it, such as p or *."
    )
    comment: Annotated[str, Field(min_length=1)] | None = Field(
        default=None, description="What the rows that are comments begin with, such as #."
    )
    skip_rows: Count | None = Field(default=None, description="Rows to leave out at the top.")
    header: Count | Literal[False] | None = Field(
        default=None,
        description="The row of column names, counted from 1, or false for none. Default: the row "
        "with the names that are asked for.",
    )
    columns: Texts | None = Field(
        default=None,
        description="The names of the columns, for a file without a header or in place of the row "
        "`header`.",
    )
    skip_after_header: Count | None = Field(
        default=None, description="Rows to leave out under the header, such as units."
    )
    skip_footer: Count | None = Field(default=None, description="Rows to leave out at the end.")
    where: dict[Text, Texts] | None = Field(
        default=None, description="Keep the rows with these values, as in {unit: PC, sex: [F, M]}."
    )
    across: Text | None = Field(
        default=None,
        description="For times that run across the header: a name for them, which `time` lists. "
        "The cells under them become the column `value`.",
    )
    date_format: str | None = Field(
        default=None, description="The spelling of the dates, such as %Y%m%d%H. Default: detected."
    )
    period_ending: bool | None = Field(
        default=None,
        description="Each time marks the end of its hour, or of its `frequency`. Default: true "
        "for a column of hours from 1 to 24.",
    )
    round_times: bool | None = Field(
        default=None, description="Round each time to the nearest step of `frequency`."
    )

    def names(self, key: str) -> list[str]:
        """The columns that a key such as `time` or `group` lists."""
        return _as_list(getattr(self, key))

    def label(self, key: str) -> str | None:
        """What results call the column of `time`, `group` or `series`, such as year_month."""
        return "_".join(self.names(key)) if self.names(key) else None

    def marks(self, column: str) -> list[str]:
        """The marks of a missing value that the config gives for a column."""
        if isinstance(self.missing, list):
            return self.missing
        own = (marks for name, marks in self.missing.items() if name_key(name) == name_key(column))
        return next(own, [])

    @property
    def rows_above(self) -> int:
        """How many rows at the top of the file are passed over."""
        return self.header - 1 if self.header else self.skip_rows or 0

    @field_validator("header", mode="before")
    @classmethod
    def _row_from_1(cls, row: Any) -> Any:
        if row == 0 and row is not False:
            raise ConfigError("Rows are counted from 1. For a file without a header, give `false`.")
        return None if row is True else row

    @field_validator("start", "end", mode="before")
    @classmethod
    def _dates_as_text(cls, value: Any) -> Any:
        return str(value) if isinstance(value, date | bool) else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"text".decode("ascii" if name is None else name, "ignore")
        except (LookupError, ValueError):
            raise ConfigError(f"`{name}` is not an encoding. Try utf-8 or cp1252.") from None
        return name

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, name: str | None) -> str | None:
        mark = "\t" if name in ("tab", "\\t") else name
        if mark is not None and (len(mark) != 1 or mark in '"\r\n\0'):
            raise ConfigError(f"`{name}` is not a delimiter. Give one character, or `tab`.")
        return mark

    @field_validator("frequency")
    @classmethod
    def _known_frequency(cls, frequency: str | float | None) -> str | float | None:
        if frequency is not None:
            parse_frequency(frequency)
        return frequency

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return None if name is None else ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ConfigError(f"`{name}` is not a time zone such as Europe/Oslo.") from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.across is not None:
            if self.across not in self.names("time"):
                raise ConfigError(f"`across` names the times `{self.across}`: list it in `time`.")
        elif (self.series is None) != (self.value is None):
            raise ConfigError("A long table needs both `series` and `value`.")
        for key in ("series", "fold", *TIME_KEYS):
            if getattr(self, key) and self.time is None:
                raise ConfigError(f"`{key}` needs a `time` column.")
        if self.round_times and self.frequency is None:
            raise ConfigError("`round_times` needs the `frequency` to round to.")
        if self.header and self.header <= (self.skip_rows or 0):
            raise ConfigError("`skip_rows` skips the row `header`, which is counted from the top.")
        for key in ("observed", *INPUT_KEYS, "time", "group", "series"):
            seen = set()
            for name in self.names(key):
                if name in seen:
                    raise ConfigError(f"`{key}` lists `{name}` twice.")
                seen.add(name)
        return self
