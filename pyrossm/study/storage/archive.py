"""Nested plain values and arrays as one safetensors file, which holds no code.

The metadata's one key, `pyrossm`, holds strict JSON with `format`, `format_version`, `sha256` and
`content`. In `content`, {"$tensor": key} and {"$array": key} stand for the file's tensors, and
{"$float": text} for a number that is not finite. `sha256` covers the content and the tensors.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from pyrossm.errors import StorageError
from pyrossm.study.storage.formats import VERSIONS, check_version


def pack(kind: str, content: Mapping[str, Any]) -> bytes:
    tensors: dict[str, Tensor] = {}

    def encode(value: Any, key: str) -> Any:
        if isinstance(value, Mapping):
            return {name: encode(item, f"{key}/{name}") for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [encode(item, f"{key}/{at}") for at, item in enumerate(value)]
        if isinstance(value, Tensor):
            tensors[key] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
            return {"$tensor": key}
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            tensors[key] = torch.from_numpy(value.copy())
            return {"$array": key}
        if isinstance(value, np.ndarray | np.generic):
            return encode(value.tolist(), key)
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": repr(value)}
        if not isinstance(value, str | int | float | None):
            raise StorageError(f"Cannot store {value!r:.60} at {key}: it is not plain data.")
        return value

    encoded = encode(content, "")
    digest = _digest(json.dumps(encoded, allow_nan=False), tensors)
    metadata = {"format": kind, "format_version": VERSIONS[kind], "sha256": digest}
    return safetensors.torch.save(tensors, {"pyrossm": json.dumps(metadata | {"content": encoded})})


def version_of(raw: bytes) -> int:
    """The format's version in a file that `unpack` accepts."""
    return _metadata(raw)["format_version"]


def _metadata(raw: bytes) -> dict[str, Any]:
    header = json.loads(raw[8 : 8 + int.from_bytes(raw[:8], "little")])
    return json.loads(header["__metadata__"]["pyrossm"])


def unpack(kind: str, raw: bytes, name: object, device: Any = "cpu") -> dict[str, Any]:
    """The content that `pack` stored. `name` is what messages call the file."""
    try:
        metadata = _metadata(raw)
        if metadata["format"] != kind:
            raise ValueError
        check_version(kind, metadata["format_version"], name)
        tensors, text = safetensors.torch.load(raw), json.dumps(metadata["content"])
        if metadata["sha256"] != _digest(text, tensors):
            raise ValueError

        def decode(value: dict[str, Any]) -> Any:
            if "$tensor" in value:
                return tensors[value["$tensor"]].to(device)
            if "$array" in value:
                return tensors[value["$array"]].numpy()
            return float(value["$float"]) if "$float" in value else value

        return json.loads(text, object_hook=decode)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, SafetensorError):
        raise StorageError(f"{name} is damaged, or is not a pyrossm {kind}.") from None


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for key, tensor in sorted(tensors.items()):
        digest.update(f"{key}{tuple(tensor.shape)}".encode(errors="replace"))
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()
