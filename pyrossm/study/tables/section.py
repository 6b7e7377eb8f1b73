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


def _as_text(value: Any) -> Any:
    """YAML reads a column called 2020 as a number, and Python callers pass paths and dates."""
    if isinstance(value, int | float | date) and not isinstance(value, bool):
        return str(value)
    return value.__fspath__() if hasattr(value, "__fspath__") else value


def _as_list(value: Any) -> Any:
    if value is None:
        return []
    return value if isinstance(value, list | tuple) else [value]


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
Transforms = Annotated[
    list[Annotated[str, AfterValidator(transforms.canonical)]],
    BeforeValidator(_as_list),
    Field(json_schema_extra=_one_or_many({"enum": list(transforms.SPELLINGS)})),
]


class DataSection(BaseModel):
    """Which file to read, and which of its columns play which part."""

    model_config = ConfigDict(extra="forbid")

    path: Text = Field(description="A CSV, xlsx or Parquet file, relative to the config.")
    time: Text | None = Field(
        default=None, description="The time column. Without it, rows are steps in file order."
    )
    observed: Texts = Field(
        default=[], description="The observed series y. Default: all that have no other part."
    )
    state_inputs: Texts = Field(default=[], description="The inputs u of the state equation.")
    obs_inputs: Texts = Field(default=[], description="The inputs v of the observation equation.")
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
    group: Text | None = Field(
        default=None, description="The column that names each row's group, for a panel."
    )
    series: Text | None = Field(
        default=None, description="The column that names each row's series, in a long table."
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
    missing: Texts = Field(default=[], description="More marks of a missing value, such as -999.")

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
        if (self.series is None) != (self.value is None):
            raise ConfigError("A long table needs both `series` and `value`.")
        for key in ("series", "fold", "frequency", "timezone", "date_order"):
            if getattr(self, key) and self.time is None:
                raise ConfigError(f"`{key}` needs a `time` column.")
        for key in ("observed", "state_inputs", "obs_inputs"):
            seen = set()
            for name in getattr(self, key):
                if name in seen:
                    raise ConfigError(f"`{key}` lists `{name}` twice.")
                seen.add(name)
        return self
