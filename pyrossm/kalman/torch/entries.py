"""Small matrices held entry by entry, and functions of them compiled by TorchInductor.

`Entries` is a NumPy array of objects, each a vector with one number for each member of the batch.
NumPy's `@`, `+` and `*` on such arrays become pointwise tensor operations of one shape, which a
compiler can fuse into one kernel. A scalar is kept as a (1, 1) array, since a bare tensor would
take over the operator.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

Entries = np.ndarray

TYPICAL_BATCH = 1 << 14
"""The batch for which kernels are tuned. They run any other too."""

_OPTIONS = {
    # Fuse all that can be fused. By default a kernel ends at 64 operations.
    "max_fusion_size": 1 << 20,
    "max_fusion_buffer_group_pairwise_attempts": 1 << 20,
    "cpp.max_horizontal_fusion_size": 1 << 20,
    "aggressive_fusion": True,
    "force_pointwise_cat": True,
    "cpp.dynamic_threads": True,
    # These only take time to compile.
    "cpp.simdlen": 1,
    "benchmark_harness": False,
    "pattern_matcher": False,
}


def each(function: Callable[..., Any], *arguments: Any) -> Entries:
    """`function` of the corresponding entries of the arguments, which broadcast."""
    return np.frompyfunc(function, len(arguments), 1)(*arguments)


def where(condition: Entries, chosen: Any, other: Any) -> Entries:
    return each(torch.where, condition, chosen, other)


def mirrored(S: Entries) -> Entries:
    """The symmetric matrix with the upper triangle of S. The lower one then costs nothing."""
    return np.where(np.tri(len(S), dtype=bool), S.T, S)


def _arrays(vectors: Sequence[Tensor], shapes: Sequence[Sequence[int]]) -> list[Entries]:
    parts = np.split(np.fromiter(vectors, object), np.cumsum([math.prod(x) for x in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def packed(tensors: Sequence[Tensor], batch: int) -> list[Entries]:
    """Tensors (batch or 1, ...) as entries in float64, by two operations for them all."""
    flat = torch.cat([x.flatten(1).expand(batch, -1) for x in tensors], 1).T
    # An even stride aligns every vector to 16 bytes. Inductor would copy one that is not.
    vectors = flat.new_empty(len(flat), batch + batch % 2, dtype=torch.float64)[:, :batch]
    return _arrays(vectors.copy_(flat).unbind(), [x.shape[1:] for x in tensors])


def entries(x: Tensor) -> Entries:
    """The entries of x (batch, ...)."""
    return _arrays([own.contiguous() for own in x.flatten(1).unbind(1)], [x.shape[1:]])[0]


def stacked(x: Entries) -> Tensor:
    """The tensor (batch, ...) with these entries."""
    return torch.stack(list(x.flat), 1).unflatten(1, x.shape)


def _flatten(tree: Any) -> tuple[list[Tensor], tuple[Any, ...], Callable[[Sequence[Tensor]], Any]]:
    """The tensors in nested tuples of entries, tensors and constants; a key for all else about
    them; and the function that puts other tensors in their places."""
    leaves, structure = tree_flatten(tree)
    held = {k: x for k, x in enumerate(leaves) if isinstance(x, Entries | Tensor)}
    shapes = {k: x.shape if isinstance(x, Entries) else () for k, x in held.items()}
    key = tuple(shapes.get(k, x) for k, x in enumerate(leaves))

    def rebuild(tensors: Sequence[Tensor]) -> Any:
        found = dict(zip(shapes, _arrays(tensors, list(shapes.values())), strict=True))
        return tree_unflatten(
            [found[k][()] if k in found else x for k, x in enumerate(key)], structure
        )

    tensors = [own for x in held.values() for own in (x.flat if isinstance(x, Entries) else [x])]
    return tensors, key, rebuild


def _product(a: Tensor, b: Tensor) -> Tensor:
    """A product of small matrices in a form that fuses, as a call of BLAS does not."""
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Trace `function` with a symbol for the batch, and hand the graph to `torch.compile`'s back
    end. Its front end cannot follow arrays of objects, and compiles again when, for instance, the
    number of threads changes."""
    from torch import _inductor  # these take a second to import
    from torch._inductor import config
    from torch.fx.experimental.proxy_tensor import make_fx

    vectors, _, rebuild_arguments = _flatten(arguments)
    rebuild_results = []

    def flat(*inputs: Tensor) -> list[Tensor]:
        results, _, rebuild = _flatten(function(*rebuild_arguments(inputs)))
        rebuild_results.append(rebuild)
        return results

    products = dict.fromkeys((torch.ops.aten.bmm.default, torch.ops.aten.mm.default), _product)
    graph = make_fx(flat, products, "symbolic")(*(x.new_empty(TYPICAL_BATCH) for x in vectors))
    graph.graph.eliminate_dead_code()
    graph.recompile()
    examples = [node.meta["val"] for node in graph.graph.nodes if node.op == "placeholder"]
    known = config.get_config_copy()
    kernels = _inductor.compile(graph, examples, {k: x for k, x in _OPTIONS.items() if k in known})
    return lambda *inputs: rebuild_results[0](kernels(*inputs))


class Compiler:
    """Calls functions of entries, each compiled once for each device and shape of its arguments."""

    def __init__(self) -> None:
        self.compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        vectors, shapes, _ = _flatten(arguments)
        key = function, vectors[0].device, shapes
        if key not in self.compiled:
            with warnings.catch_warnings(action="ignore"):  # torch's, about its own insides
                self.compiled[key] = _compile(function, arguments)
        return self.compiled[key](*vectors)
