"""A config as the user wrote it, with its overrides, and its validation with located errors."""

import copy
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from pyrossm.errors import ConfigError, suggest
from pyrossm.study import limits
from pyrossm.study.config.documents import Document, read_document
from pyrossm.study.config.sections import Config, FamilyConfig

Keys = tuple[str | int, ...]
_SHOWN_PROBLEMS = 10
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet")


class UnknownKey(ConfigError):
    """A mistyped key, which is wrong for every run of a sweep."""


@dataclass(frozen=True)
class Source:
    """`places` says where the values came from that are not at their own key in the file."""

    content: dict[str, Any]
    base_dir: Path
    document: Document | None = None
    places: dict[Keys, str] = field(default_factory=dict)

    def locate(self, keys: Keys) -> str:
        """The place of a key path, to begin a message with."""
        keys = tuple(map(str, keys))
        for path, place in reversed(self.places.items()):
            if keys[: len(path)] == path or (len(keys) > 1 and path[: len(keys)] == keys):
                return place
        return "The config" if self.document is None else self.document.locate(keys)

    def model_places(self) -> dict[str, str]:
        """The place of each key of `model:`, and of the section itself at ""."""
        places = {key: self.locate(("model", key)) for key in self.content["model"]}
        return places | {"": self.locate(("model",))}

    def setting(self, key: str, value: Any, place: str) -> "Source":
        """This config with the dotted `key` set to `value`."""
        keys = key.split(".", 1) if key.startswith("sweep.") else key.split(".")
        content = _assigned(self.content, keys, value, f"{place}: `{key}`")
        return replace(self, content=content, places=self.places | {tuple(keys): place})

    def validate(self) -> Config:
        """The config of one run. Any sweep is left out."""
        content = {k: v for k, v in self.content.items() if k != "sweep" and v is not None}
        model = content.get("model")
        kind = FamilyConfig if isinstance(model, dict) and "family" in model else Config
        try:
            config = kind.model_validate(content)
        except ValidationError as error:
            problems = error.errors()
            unknown = [problem for problem in problems if problem["type"] == "extra_forbidden"]
            # One line for a value that fails every branch of a union.
            lines = dict(self._explain(kind, problem) for problem in reversed(unknown or problems))
            message = "\n".join(list(reversed(lines.values()))[:_SHOWN_PROBLEMS])
            raise (UnknownKey if unknown else ConfigError)(message) from None
        if config.fit.pool and config.data.group is None:
            raise ConfigError(
                f"{self.locate(('fit', 'pool'))}: `fit.pool` needs a panel. Set `data.group`."
            )
        return config

    def _explain(self, kind: type[Config], problem: Any) -> tuple[Keys, str]:
        keys, choices = _follow(kind, problem["loc"])
        name, found = ".".join(map(str, keys)), problem["input"]
        if problem["type"] == "extra_forbidden":
            keys = problem["loc"]
            text = f"`{'.'.join(map(str, keys))}` is not a key. {_advice(keys, choices)}"
        elif problem["type"] == "missing":
            other = ", or name a `model.family`" if name == "model.states" else ""
            text = f"`{name}` is missing. Add it{other}."
        elif problem["type"] == "value_error" and not keys:  # between sections
            text = str(problem["ctx"]["error"])
            keys = tuple(
                next(iter(re.findall(r"`(\w+\.[\w.]+)`", text)), "data.transform").split(".")
            )
        elif problem["type"] == "value_error":
            text = f"in `{name}`: {problem['ctx']['error']}"
        elif problem["type"] == "literal_error":
            words = problem["ctx"]["expected"].replace(" or ", ", ").replace("'", "").lower()
            text = f"`{name}` is {found!r:.60}. {suggest(found, words.split(', '))}"
        elif problem["type"] == "model_type":
            text = f"`{name}` is {found!r:.60}, but must hold keys such as `{choices[0]}:`."
        else:
            must = problem["msg"].replace("Input should", "it must").replace("a valid", "a")
            must = must.replace("a integer", "a whole number").replace("a string", "text")
            text = f"`{name}` is {found!r:.60}: {must.replace('a boolean', 'true or false')}."
        return keys, f"{self.locate(keys)}: {text}"


def open_source(
    config: Any, data: Any = None, overrides: Mapping[str, Any] | None = None
) -> Source:
    """A config file or mapping. An override wins over a sweep of the same key."""
    if isinstance(config, Mapping):
        source = Source(_as_in_file(config), Path())
    elif isinstance(config, str | os.PathLike):
        if Path(config).suffix.lower() in _DATA_SUFFIXES:
            raise ConfigError(
                f"{config} is a data file, not a config. `pyrossm init` writes a config for it."
            )
        document = read_document(os.path.expanduser(config))
        source = Source(document, Path(document.name).parent, document)
    else:
        raise ConfigError(f"The config is {config!r:.60}: give the path of a file, or a mapping.")
    if not isinstance(overrides, Mapping | None):
        raise ConfigError('`overrides` must be a mapping, such as {"fit.method": "mle"}.')
    changes = [(str(key), value, f"--set {key}") for key, value in (overrides or {}).items()]
    if data is not None:
        if not isinstance(data, str | os.PathLike):
            raise ConfigError(f"`data` is a {type(data).__name__}: give the path of a file.")
        changes.append(("data.path", os.path.abspath(os.path.expanduser(data)), "--data"))
    for key, value, place in changes:
        source = source.setting(key, _as_in_file(value), place)
        if isinstance(sweep := source.content.get("sweep"), dict):
            source.content["sweep"] = {k: values for k, values in sweep.items() if k != key}
    return source


def _as_in_file(value: Any, depth: int = 0) -> Any:
    """Python callers' tuples, paths and arrays, as a file would hold them."""
    limits.check(
        depth, limits.MAX_CONFIG_DEPTH, "The config has {} levels of nesting", error=ConfigError
    )
    if isinstance(value, Mapping):
        return {str(key): _as_in_file(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_in_file(item, depth + 1) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, os.PathLike) or hasattr(value, "isoformat"):
        return str(value)
    if not isinstance(value, str | int | float | None):
        raise ConfigError(
            f"The config holds {value!r:.60}, but takes only what a YAML file can: numbers, text, "
            "lists and mappings."
        )
    return value


def _assigned(container: Any, keys: Sequence[str], value: Any, what: str) -> Any:
    """A copy of `container` with one value replaced. What is not on the way is shared."""
    if not keys:
        return value
    key, *rest = keys
    if isinstance(container, list) and key.isdecimal():
        if int(key) >= len(container):
            raise UnknownKey(f"{what} is past the end of a list of {len(container)}.")
        items = copy.copy(container)
        items[int(key)] = _assigned(items[int(key)], rest, value, what)
        return items
    if container is None or container is False:
        container = {}
    if not isinstance(container, dict):
        raise UnknownKey(
            f"{what} leads into the value {container!r:.40}, which has no keys. Set all of it, as "
            "in {structure: free, bounds: [0, 1]} for a matrix."
        )
    return container | {key: _assigned(container.get(key), rest, value, what)}


def _follow(kind: Any, location: Keys) -> tuple[Keys, list[str]]:
    """As much of pydantic's location as names keys, and the keys of the section that it ends in."""
    keys: Keys = ()
    choices = list(kind.model_fields)
    for key in location:
        if kind is None or key not in kind.model_fields:
            break
        keys, annotation = (*keys, key), kind.model_fields[key].annotation
        kinds = (x for x in (annotation, *get_args(annotation)) if isinstance(x, type))
        kind = next((x for x in kinds if issubclass(x, BaseModel)), None)
        choices = choices if kind is None else list(kind.model_fields)
    return keys, choices


def _advice(keys: Keys, choices: list[str]) -> str:
    word = str(keys[-1])
    for section, entry in Config.model_fields.items():
        if word in entry.annotation.model_fields:  # type: ignore[union-attr]
            return f"It belongs at `{section}.{word}`."
    extra = ["sweep"] if len(keys) == 1 else ["family"] if keys[:-1] == ("model",) else []
    return suggest(word, [*choices, *extra])
