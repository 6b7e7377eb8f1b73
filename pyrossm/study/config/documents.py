"""Configs as plain values: YAML or JSON, read without surprises.

PyYAML supplies the syntax. The values are built here from its events, because its own rules are
those of YAML 1.1, where `no` is false, `010` is 8, `12:30` is 750 and `1e-3` is text.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from pyrossm.errors import ConfigError
from pyrossm.study import limits
from pyrossm.study.tables import decoding

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,99})")
_FLOAT = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_INFINITY = re.compile(r"[-+]?\.inf", re.IGNORECASE)
# In double quotes YAML reads the `\n` of "data\nile.csv" as a line break. A path whose
# backslashes are doubled, or that holds JSON's \uXXXX, is escaped on purpose and left alone.
_QUOTED_PATH = re.compile(r"""(\bpath["']?[ \t]*:[ \t]*)"([^"\n]*)\"""")
_DELIBERATE_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|[/\\])")
_JSON_STRING_OR_TAB = re.compile(r'("(?:[^"\\\n]|\\.)*+"?)|\t')


@dataclass
class _Node:
    """A value, where it stands, and how large it is with every alias expanded."""

    value: Any
    line: int
    children: dict[str, tuple[int, "_Node"]] = field(default_factory=dict)
    values: int = 1
    characters: int = 0
    depth: int = 0

    def unaliased(self) -> Any:
        """The value, in containers of its own, so that changing one alias changes no other."""
        if self.value is dict:
            return {key: child.unaliased() for key, (_, child) in self.children.items()}
        if self.value is list:
            return [child.unaliased() for _, child in self.children.values()]
        return self.value


class Document(dict[str, Any]):
    """A config's content, which remembers the line of each key."""

    def __init__(self, name: str, root: _Node) -> None:
        super().__init__(root.unaliased())
        self.name = name
        self._root = root

    def line(self, keys: Sequence[str | int]) -> int | None:
        """The line of a key path such as ("model", "Q", 0), or of as much of it as exists."""
        node, line = self._root, None
        for key in map(str, keys):
            if key not in node.children:
                break
            line, node = node.children[key]
        return line

    def locate(self, keys: Sequence[str | int]) -> str:
        """The file and line of a key path, to begin a message with."""
        line = self.line(keys)
        return self.name if line is None else f"{self.name}, line {line}"


def read_document(path: str | Path) -> Document:
    """The mapping in a YAML or JSON file."""
    name = str(path)
    raw = decoding.read_bytes(Path(path), limits.MAX_CONFIG_BYTES, ConfigError)
    encoding = decoding.unicode_encoding(raw) or decoding.CODE_PAGES[0]
    text = re.sub(r"\r\n?", "\n", decoding.decode(raw, encoding, name, ConfigError))
    # Text copied from a web page has no-break spaces, which YAML takes for letters.
    text = text.replace("\xa0", " ")
    if text.lstrip().startswith("{"):
        # JSON may be indented with tabs, which PyYAML refuses.
        text = _JSON_STRING_OR_TAB.sub(lambda match: match[1] or " ", text)
    root = _Builder(_QUOTED_PATH.sub(_keep_backslashes, text), name).document()
    if root.value is not dict:
        found = "is empty" if root.value is None else "holds no keys"
        raise ConfigError(f"{name} {found}. A config has sections such as `data:` and `model:`.")
    return Document(name, root)


def parse_value(text: str) -> Any:
    """One value as a config would spell it, such as `0.5`, `diagonal` or `[a, b]`."""
    limits.check(len(text), limits.MAX_CONFIG_BYTES, "A value has {} characters", error=ConfigError)
    return _Builder(text, f"The value `{text[:60]}`").document().unaliased()


def _keep_backslashes(match: re.Match[str]) -> str:
    key, path = match.groups()
    if "\\" not in _DELIBERATE_ESCAPE.sub("", path):
        return match[0]
    return key + '"' + path.replace("\\", "\\\\") + '"'


def _scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return float(text.replace(".", "")) if _INFINITY.fullmatch(text) else text


def _text(event: yaml.ScalarEvent) -> str:
    """A scalar's text, with the surrogate pairs of JSON's escapes joined."""
    return event.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


class _Builder:
    def __init__(self, text: str, name: str) -> None:
        self.text, self.name = text, name
        self.events: Iterator[Any] = yaml.parse(text, Loader=yaml.SafeLoader)
        self.anchors: dict[str, _Node] = {}

    def document(self) -> _Node:
        root = _Node(None, 1)
        try:
            for event in self.events:
                if isinstance(event, yaml.DocumentStartEvent):
                    node = self.node(next(self.events), 0)
                    if node.value is not None and root.value is not None:
                        raise self.error(event, "a second document starts here. Remove the `---`.")
                    root = root if node.value is None else node
        except yaml.MarkedYAMLError as problem:
            raise self.syntax_error(problem) from None
        except yaml.reader.ReaderError as problem:
            line = self.text.count("\n", 0, problem.position) + 1
            raise ConfigError(
                f"{self.name}, line {line}: remove the control character {problem.character:#04x}."
            ) from None
        except ConfigError:
            raise
        except (ValueError, OverflowError) as problem:
            raise ConfigError(f"{self.name} has an escape or directive out of range.") from problem
        return root

    def node(self, event: Any, depth: int) -> _Node:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, f"`*{event.anchor}` refers to no finished `&` anchor.")
            node = self.anchors[event.anchor]
            self.limit(event, depth + node.depth, limits.MAX_CONFIG_DEPTH, "levels of nesting")
            return node
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self.error(event, f"the tag `{event.tag}` is not supported. Write a plain value.")
        line = event.start_mark.line + 1
        if isinstance(event, yaml.ScalarEvent):
            value = _text(event) if event.style or event.tag else _scalar(event.value)
            node = _Node(value, line, characters=len(event.value))
        else:
            self.limit(event, depth + 1, limits.MAX_CONFIG_DEPTH, "levels of nesting")
            node = _Node(dict if isinstance(event, yaml.MappingStartEvent) else list, line, depth=1)
            self.fill(node, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def fill(self, node: _Node, depth: int) -> None:
        merged: dict[str, tuple[int, _Node]] = {}
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            if node.value is list:
                key, child = str(len(node.children)), self.node(event, depth)
            else:
                key, child = self.key(event, node), self.node(next(self.events), depth)
                node.characters += len(key)
            node.values += child.values
            node.characters += child.characters
            node.depth = max(node.depth, child.depth + 1)
            expanded = "with its aliases expanded"
            self.limit(event, node.values, limits.MAX_CONFIG_VALUES, f"values {expanded}")
            self.limit(
                event, node.characters, limits.MAX_CONFIG_CHARACTERS, f"characters {expanded}"
            )
            if key == "<<" and not event.style:
                merged = self.merge(event, child) | merged
            else:
                node.children[key] = (event.start_mark.line + 1, child)
        node.children = merged | node.children

    def key(self, event: Any, mapping: _Node) -> str:
        if not isinstance(event, yaml.ScalarEvent):
            raise self.error(event, "a key must be a plain name.")
        key = _text(event)
        if key in mapping.children:
            first = mapping.children[key][0]
            raise self.error(event, f"`{key}` is a duplicate of the key on line {first}. Keep one.")
        return key

    def merge(self, event: Any, source: _Node) -> dict[str, tuple[int, _Node]]:
        parts = [part for _, part in source.children.values()] if source.value is list else [source]
        if any(part.value is not dict for part in parts):
            raise self.error(event, "`<<` merges mappings only.")
        return {key: child for part in reversed(parts) for key, child in part.children.items()}

    def limit(self, event: Any, amount: int, limit: int, what: str) -> None:
        if amount > limit:
            raise self.error(event, f"the config has more than {limit:,} {what}, the limit.")

    def error(self, event: Any, problem: str) -> ConfigError:
        return self.error_at(event.start_mark, problem)

    def error_at(self, mark: Any, problem: str) -> ConfigError:
        return ConfigError(
            f"{self.name}, line {mark.line + 1}, column {mark.column + 1}: {problem}"
        )

    def syntax_error(self, error: yaml.MarkedYAMLError) -> ConfigError:
        mark, problem = error.problem_mark, f"{error.problem}"
        if "'\\t'" in problem:
            return self.error_at(mark, "YAML does not allow a tab here. Use spaces.")
        if error.context and error.context_mark:
            problem += f" ({error.context} that starts on line {error.context_mark.line + 1})"
        if "escape" in problem:
            advice = "Put text with backslashes in single quotes."
        else:
            advice = "Check the indentation, brackets and quotes, and the space after each colon."
        return self.error_at(mark, f"{problem}. {advice}")
