"""What it takes to get the same result again."""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import yaml

from pyrossm.study.report.page import Facts, Listing, Section, clip

_MOST_ITEMS, _MOST_VALUES = 30, 600


def provenance(content: Mapping[str, Any], pairs: list[tuple[str, str]], source: str) -> Section:
    """`content` is that of the file `source`."""
    versions = ", ".join(f"{name} {version}" for name, version in content["versions"].items())
    sections = {key: _abridged(part, count()) for key, part in content["config"].items()}
    text = yaml.safe_dump(sections, sort_keys=False, allow_unicode=True, default_flow_style=None)
    cut = f"Long values are cut short here; `{source}` has them whole."
    return Section(
        "Provenance",
        [
            Facts([*pairs, ("Software", versions)]),
            Listing("Config", text),
            cut * (sections != content["config"]),
        ],
    )


def _abridged(value: Any, taken: Iterator[int]) -> Any:
    """`value` with its long lists cut. `taken` counts the items kept so far."""
    if isinstance(value, Mapping):
        return {key: _abridged(item, taken) for key, item in value.items()}
    if not isinstance(value, list):
        return clip(value, 300) if isinstance(value, str) else value
    items = []
    for item in value[:_MOST_ITEMS]:
        if next(taken) >= _MOST_VALUES:
            break
        items.append(_abridged(item, taken))
    return items + [f"… {len(value) - len(items)} more"] * (len(items) < len(value))
