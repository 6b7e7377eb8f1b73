"""The runs that a config asks for: one, or one for each combination of a sweep."""

import hashlib
import itertools
import json
import math
import re
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

from pyrossm.errors import ConfigError, DataError, PyroSSMError, suggest
from pyrossm.study import limits
from pyrossm.study.config.sections import QUICK_CRITERIA, Config, FamilySection
from pyrossm.study.config.source import Source, UnknownKey
from pyrossm.study.config.varying import named_columns
from pyrossm.study.tables import DataSection, Table, decoding, read_table
from pyrossm.study.tables.reader import resolve_path

RUN_NAME = re.compile(r"[\w.+]*=[\w.=+]*-[0-9a-f]{10}", re.ASCII)


@dataclass(frozen=True)
class Run:
    """`fingerprint` covers all that the result depends on. `config` is None after an `error`."""

    name: str
    settings: dict[str, Any]
    source: Source
    fingerprint: str
    config: Config | None
    error: PyroSSMError | None = None


class Plan:
    """`swept` lists the keys of a sweep. Without one, the only run has the name ""."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._digest, self._read = cache(_digest), lru_cache(maxsize=2)(self._read_table)
        sweep = _sweep(source)
        self.swept = list(sweep)
        combinations = itertools.product(*sweep.values())
        self.runs = [self._run(dict(zip(sweep, values, strict=True))) for values in combinations]
        errors = [run.error for run in self.runs if run.error]
        if len(errors) == len(self.runs):
            raise errors[0]
        if len({run.name for run in self.runs}) < len(self.runs):
            raise ConfigError(f"{source.locate(('sweep',))}: the sweep has the same run twice.")

    @cached_property
    def by_label(self) -> dict[str, list[Run]]:
        """The valid runs, by the part of their names that spells their settings."""
        found: dict[str, list[Run]] = {}
        for run in filter(lambda run: run.config, self.runs):
            found.setdefault(run.name.rpartition("-")[0], []).append(run)
        return found

    def table(self, config: Config) -> Table:
        """A run's data. Consecutive runs share one reading of the file."""
        extra = tuple(named_columns(config))
        table = self._read(config.data.model_dump_json(), extra, config.continuous)
        return table.until_last_observation() if config.analysis.forecast else table

    def path(self, relative: str) -> Path:
        return resolve_path(relative, self.source.base_dir)

    def _read_table(self, section: str, extra: tuple[str, ...], continuous: bool) -> Table:
        table = read_table(
            DataSection.model_validate_json(section), self.source.base_dir, extra, continuous
        )
        if table.sha256 != self._digest(table.path):
            raise DataError(f"{table.path} changed while the study ran. Run the command again.")
        return table

    def _run(self, settings: dict[str, Any]) -> Run:
        source = self.source
        # `model.R` must refine a swept `model`, in whichever order they are written.
        for key in sorted(settings, key=lambda key: key.count(".")):
            source = source.setting(key, settings[key], self.source.locate(("sweep", key)))
        try:
            config = source.validate()
            _check_family(source, config)
            fingerprint = self._fingerprint(config)
        except UnknownKey:
            raise
        except PyroSSMError as error:
            return Run(_name(settings, _hash(settings)), settings, source, "", None, error)
        return Run(_name(settings, fingerprint), settings, source, fingerprint, config)

    def _fingerprint(self, config: Config) -> str:
        """Files count by their content. Defaults are left out, so that new keys change nothing."""
        content = config.model_dump(exclude_defaults=True, exclude={"fit": {"device", "memory_gb"}})
        if config.analysis.rank_by in QUICK_CRITERIA:
            content.get("analysis", {}).pop("rank_by", None)
        content["data"]["path"] = self._digest(self.path(config.data.path))
        if (forecast := config.analysis.forecast) and forecast.inputs:
            content["analysis"]["forecast"]["inputs"] = self._digest(self.path(forecast.inputs))
        return _hash({section: keys for section, keys in content.items() if keys})


def as_text(value: Any) -> str:
    """A value as `--set` would take it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def describe_settings(run: Run) -> str:
    return ", ".join(f"{key}={as_text(value):.40}" for key, value in run.settings.items())


def _sweep(source: Source) -> dict[str, list[Any]]:
    sweep, where = source.content.get("sweep"), source.locate(("sweep",))
    if not isinstance(sweep, dict | None):
        raise ConfigError(f"{where}: `sweep` must map keys to lists, as in {{fit.seed: [0, 1]}}.")
    for key, values in (sweep or {}).items():
        where = source.locate(("sweep", key))
        if not isinstance(values, list) or not values:
            raise ConfigError(
                f"{where}: the sweep gives `{key}` {values!r:.60}, but needs a dotted key and a "
                "list of its values, as in `fit.seed: [0, 1]`."
            )
        if key.split(".")[0] == "sweep":
            raise ConfigError(f"{where}: a sweep cannot vary `sweep` itself.")
        if len(set(map(_hash, values))) < len(values):
            raise ConfigError(f"{where}: the sweep lists a value of `{key}` twice.")
    count = math.prod(map(len, (sweep or {}).values()))
    what = f"{source.locate(('sweep',))}: the sweep has {{}} runs"
    limits.check(min(count, 10**30), limits.MAX_RUNS, what, "Split it.", ConfigError)
    return sweep or {}


def _check_family(source: Source, config: Config) -> None:
    if not isinstance(config.model, FamilySection):
        return
    from pyrossm.families import registry

    name = config.model.family
    if name not in registry.FAMILIES:
        raise ConfigError(
            f"{source.locate(('model', 'family'))}: there is no family `{name}`. "
            + suggest(name, registry.FAMILIES)
        )
    for key in config.model.model_extra or ():
        if key not in (options := registry.options(name)):
            advice = {
                "time": "Families are in discrete time: declare the matrices themselves.",
                "covariates": "It belongs at `data.covariates`.",
            }.get(key) or suggest(key, options)
            raise UnknownKey(
                f"{source.locate(('model', key))}: `model.{key}` is not a key of the family "
                f"`{name}`. {advice}"
            )


def _digest(path: Path) -> str:
    return hashlib.sha256(decoding.read_bytes(path, limits.MAX_FILE_BYTES, DataError)).hexdigest()


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _name(settings: dict[str, Any], fingerprint: str) -> str:
    """A folder name that is readable, safe on any system, and depends on the run alone."""

    def word(text: str) -> str:
        return re.sub(r"[^A-Za-z0-9.]+", "+", text).strip("+.")[:20]

    parts = (f"{word(k.split('.')[-1])}={word(as_text(v))}" for k, v in sorted(settings.items()))
    return f"{'_'.join(parts)[:80]}-{fingerprint[:10]}" if settings else ""
