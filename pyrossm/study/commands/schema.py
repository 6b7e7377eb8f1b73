"""The JSON Schema of a config, for editors. It is built from the definitions that validate one."""

import inspect
from dataclasses import fields
from typing import Any

from pyrossm.families import registry
from pyrossm.kalman.types import MATRICES
from pyrossm.model.spec.literals import Matrix
from pyrossm.model.spec.structures import STRUCTURES
from pyrossm.study.config.sections import Config

_MATRIX = {"$ref": "#/$defs/Matrix"}


def schema() -> dict[str, Any]:
    found = Config.model_json_schema()
    definitions, sections = found["$defs"], found["properties"]
    jsonable = definitions["ModelSection"]["properties"]
    for name in MATRICES:
        jsonable[name] = _MATRIX | {"description": jsonable[name]["description"]}
    definitions["Matrix"] = _matrix()
    kinds = [sections["model"], *(_family(name, jsonable) for name in registry.FAMILIES)]
    sections["model"] = {"anyOf": kinds}
    for key in ("forecast", "bootstrap", "backtest"):
        shorthands = [{"type": "integer", "minimum": 1}, {"const": False}]
        definitions["AnalysisSection"]["properties"][key]["anyOf"] += shorthands
    errors = definitions["AnalysisSection"]["properties"]["standard_errors"]
    errors["enum"] += [True, None, "none"]
    for key in ("time", "group", "series", "value", "sheet"):
        definitions["DataSection"]["properties"][key]["anyOf"].append({"type": "number"})
    sections["sweep"] = {
        "description": "Dotted keys, each with a list of values. Every combination is a run.",
        "type": "object",
        "propertyNames": {"pattern": r"^(data|model|fit|analysis)(\..+)?$"},
        "additionalProperties": {"type": "array", "minItems": 1},
    }
    # A sweep may supply a section, or a key that a section requires.
    required = {name: definitions[name].pop("required") for name in ("DataSection", "ModelSection")}
    without_sweep = {
        "required": found.pop("required"),
        "properties": {
            "data": {"required": required["DataSection"]},
            "model": {"anyOf": [{"required": required["ModelSection"]}, {"required": ["family"]}]},
        },
    }
    return found | {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "pyrossm config",
        "description": "The data, the model, how to fit it, and what to compute afterwards.",
        "if": {"required": ["sweep"]},
        "else": without_sweep,
    }


def _matrix() -> dict[str, Any]:
    options = [*(field.name for field in fields(Matrix)), "time_varying", "per_series", "factor"]
    return {
        "anyOf": [
            {"enum": [*STRUCTURES, "stationary", "diffuse", None]},
            {"type": ["number", "array"]},
            {"type": "string", "pattern": r"^[-+.0-9]|[+*/(]| - "},
            {
                "type": "object",
                "properties": dict.fromkeys(options, {}) | {"structure": _MATRIX},
                "additionalProperties": False,
            },
        ]
    }


def _family(name: str, jsonable: dict[str, Any]) -> dict[str, Any]:
    options = {key: jsonable.get(key, {}) for key in registry.options(name)}
    return {
        "description": inspect.cleandoc(registry.FAMILIES[name].__doc__ or "").split("\n")[0],
        "type": "object",
        "properties": {"family": {"const": name}} | options,
        "required": ["family"],
        "additionalProperties": False,
    }
