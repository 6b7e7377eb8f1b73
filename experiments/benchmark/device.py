"""What a batch of local level fits asks of a GPU, by counting: it needs none, and times nothing.

An eager operation is one launch unless it is a view or only allocates, and its bytes are those of
all its inputs and outputs. A compiled stage is the kernels that Inductor's scheduler has after
fusing, with the bytes that it reckons for each. A wait is whatever brings a value to the host.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch._inductor import config, metrics
from torch._inductor.scheduler import ExternKernelSchedulerNode, NopKernelSchedulerNode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import pyrossm
from pyrossm.kalman import Data, Statistics, System, engines
from pyrossm.kalman.torch.entries import TYPICAL_BATCH, Compiler
from pyrossm.kalman.torch.filtering import batch_size
from pyrossm.kalman.torch.fused import FusedEngine
from pyrossm.model import memory
from pyrossm.model.interface import parameterisation_of, values_of

from .panels import STEPS, Q, R
from .timing import against, print_table

SERIES, MEMBERS, TARGET = 10_000, 1000, 10
FREE = 15e9
"""The free bytes of the device that is imagined: a card of 16 GB."""

_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "unique_dim"}
_INDEXING = {"index", "index_put", "index_put_"}

tally: Counter[str] = Counter()


def _bytes(x: Tensor) -> int:
    """Of the distinct numbers in x: a dimension that is only broadcast counts once."""
    sizes = (size for size, stride in zip(x.shape, x.stride(), strict=True) if stride or not size)
    return x.element_size() * torch.Size(sizes).numel()


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        if function.is_view or name == "_unsafe_view" or "empty" in name:
            return result
        read, written = (
            [x for x in tree_leaves(tree) if isinstance(x, Tensor)]
            for tree in ((args, kwargs), result)
        )
        if not written or any(x.numel() for x in written):
            tally.update(launches=1, bytes=sum(map(_bytes, read + written)))
        masked = name in _INDEXING and any(
            x.dtype == torch.bool for x in tree_leaves(args[1]) if x is not None
        )
        tally["waits"] += name in _WAITING or masked
        return result


class _Copies(TorchFunctionMode):
    """Copies to the host, which on a CPU never reach the dispatcher."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        tally["waits"] += function in (Tensor.cpu, Tensor.tolist)
        return function(*args, **(kwargs or {}))


@contextmanager
def counting() -> Iterator[Counter[str]]:
    """What was launched inside the block, once it has ended."""
    found: Counter[str] = Counter()
    tally.clear()
    with _Copies(), _Operations():
        yield found
    found.update(tally)


class CountedStages:
    """A `Compiler` that adds its kernels to the tally. Its calls of eager operations, such as a
    triangular solve, pass through the dispatcher and are counted there."""

    def __init__(self) -> None:
        self.compiler, self.costs = Compiler(), {}

    def __call__(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        if stage not in self.costs:
            return self._first(stage, arguments)
        compiled = len(self.compiler.compiled)
        result = self.compiler(stage, *arguments)
        assert len(self.compiler.compiled) == compiled, "a stage was compiled again"
        kernels, each = self.costs[stage]
        tally.update(launches=kernels, bytes=each * len(arguments[0][0].flat[0]))
        return result

    def _first(self, stage: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        sizes, before = [], metrics.generated_kernel_count

        def note(nodes: list[Any]) -> list[Any]:
            others = ExternKernelSchedulerNode | NopKernelSchedulerNode
            sizes.extend(
                x.get_read_write_buffers_sizes() for x in nodes if not isinstance(x, others)
            )
            return nodes

        uncached = torch._functorch.config.patch(enable_autograd_cache=False)
        with uncached, config.patch(_post_fusion_custom_pass=note, fx_graph_cache=False):
            result = self.compiler(stage, *arguments)
        kernels = max(len(sizes), metrics.generated_kernel_count - before)
        self.costs[stage] = kernels, sum(sizes) / TYPICAL_BATCH
        return result


class Chunks:
    """An engine that counts its calls. Given the count of a `scan` pass over `MEMBERS` members, it
    charges that for each full pass, and has `fused` find the answer: the launches are the same for
    any batch, and the bytes are in proportion. That saves the minutes which `scan` takes on a CPU.
    """

    def __init__(self, fused: FusedEngine, scan: Counter[str] | None) -> None:
        self.fused, self.scan = fused, scan
        self.engine = fused if scan is None else engines.SCAN

    def log_likelihood(self, system: System, data: Data) -> Tensor:
        with self._chunk():
            return self.engine.log_likelihood(system, data)

    def statistics(self, system: System, data: Data, stepwise: tuple[str, ...]) -> Statistics:
        with self._chunk() as before:
            if self.scan is None or data.y.shape[1] != STEPS:
                return self.engine.statistics(system, data, stepwise)
            with _disable_current_modes():
                found = self.fused.statistics(system, data, stepwise)
            moved = self.scan["bytes"] * batch_size(system, data) / MEMBERS
            tally.clear()
            tally.update(before + Counter({**self.scan, "bytes": moved}))
            return found

    @contextmanager
    def _chunk(self) -> Iterator[Counter[str]]:
        before = tally.copy()
        yield before
        tally.update(chunks=1, in_passes=tally["launches"] - before["launches"])


def _row(name: str, count: Counter[str], *more: str) -> list[str]:
    cells = f"{count['launches']:,}", f"{count['bytes'] / 1e9:,.3g}", f"{count['waits']:,}"
    return [name, *cells, *(f"{count[key]:,}" for key in more)]


def run(device: str) -> bool:
    random, shape = np.random.default_rng(0), (SERIES, STEPS, 1)
    y = random.normal(0, Q**0.5, shape).cumsum(1) + random.normal(0, R**0.5, shape)
    model = pyrossm.StateSpaceModel(1, 1, P0="diffuse", initial_time=1, device=device)
    system = parameterisation_of(model).system(values_of(model).detach().expand(MEMBERS, -1))
    some = torch.tensor(y[:MEMBERS], device=device)
    data = Data(some, some[..., :0], some[..., :0], None, torch.arange(MEMBERS, device=device))

    stages = CountedStages()
    fused, passes = FusedEngine(stages), {}
    fused.statistics(system, data)
    for name, engine in ("scan", engines.SCAN), ("fused", fused):
        with counting() as passes[name]:
            engine.statistics(system, data)
    header = ["launches", "GB", "waits"]
    print_table([f"one pass, {MEMBERS:,} members", *header], [_row(*x) for x in passes.items()])
    print("\nKernels:", ", ".join(f"{x.__name__} {cost[0]}" for x, cost in stages.costs.items()))

    expected = pyrossm.fit(model, y, device="cpu", progress=False).log_likelihood
    agreed, fits = True, []
    for budget in (memory.BUDGET, memory.share_of(FREE)):
        for name, other in ("scan", passes["scan"]), ("fused", None):
            options = {"engine": name, "memory_gb": budget / 1e9, "progress": False}
            with patch.dict(engines._REGISTRY, {name: Chunks(fused, other)}), counting() as count:
                fit = pyrossm.fit(model, y, **options)
            agreed &= torch.allclose(fit.log_likelihood.cpu(), expected, rtol=0, atol=1e-5)
            fits.append((f"{name}, in {budget / 1e9:.1f} GB", count))
    print()
    print_table(
        [f"the fit of {SERIES:,} series", *header, "chunks", "launches in passes"],
        [_row(*x, "chunks", "in_passes") for x in fits],
    )
    first, last = fits[0][1], fits[-1][1]
    launches, moved = (against(first[key] / last[key], TARGET) for key in ("launches", "bytes"))
    print(f"\nThe first row over the last: launches {launches}, bytes {moved}.")
    return agreed and not fused.failed
