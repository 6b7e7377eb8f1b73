"""A matrix that a Python function or a `torch.nn.Module` computes from names."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyrossm.errors import ModelError

_FACTORIES = (torch.zeros, torch.ones, torch.eye, torch.empty, torch.full)


class MatrixFunction:
    """A user's function, whose arguments are named after parameters and covariates.

    A module is copied, so that the original may change. Its weights are parameters too.

    Attributes:
        arguments: the names that it is called with.
        weights: for each tensor of a module that is estimated, the names of its entries.
        init: the value that each of those entries has in the module.
        is_factor: whether it returns L, for a covariance L L'.
        shape: that of its first result, which all others must have.
    """

    is_factor = False
    shape: tuple[int, ...] | None = None

    def __init__(
        self,
        matrix: str,
        function: Callable[..., Any],
        listed: Sequence[str],
        covariates: Sequence[str],
        shared: dict[int, str],
    ) -> None:
        """`listed` are the names under `parameters`. `shared` names the modules' tensors by their
        `id`, so that two matrices can have weights in common."""
        self.matrix, self.function = matrix, function
        self.label = getattr(function, "__name__", type(function).__name__)
        self.weights: dict[str, list[str]] = {}
        self.init: dict[str, float] = {}
        is_module = isinstance(function, torch.nn.Module)
        self._positional, self.arguments = _arguments(
            matrix, getattr(function, "forward", function), [*listed, *covariates]
        )
        # A layer of torch's own takes one vector.
        self._stacked = is_module and self.arguments == ["input"] and "input" not in covariates
        if self._stacked:
            if not covariates:
                raise ModelError(
                    f"{matrix} is a {self.label}, whose `input` is the vector of all covariates, "
                    "but the model lists none. Declare them with `covariates=[...]`."
                )
            self.arguments = list(covariates)
        if isinstance(function, torch.nn.Module):
            self._take_weights(function, shared)

    def _take_weights(self, module: torch.nn.Module, shared: dict[int, str]) -> None:
        self.function = copy.deepcopy(module).to("cpu", torch.float64).eval()
        for key, weight in module.named_parameters():
            if weight.requires_grad:
                stem = shared.setdefault(id(weight), f"{self.matrix}.{key}")
                names = [stem + "".join(f"[{k}]" for k in at) for at in np.ndindex(*weight.shape)]
                self.weights[key] = names
                self.init |= zip(names, weight.detach().flatten().tolist(), strict=True)

    def __call__(self, arguments: Sequence[Tensor], weights: Tensor) -> Tensor:
        """The result for a number for each of `arguments`, and a vector of all the weights."""
        try:
            result = self._result([x.clone() for x in arguments], weights)  # it may change them
            if self.shape not in (None, result.shape):
                raise ValueError(f"its result has shape {tuple(result.shape)}, not {self.shape}")
        except Exception as error:
            named = zip(self.arguments, arguments, strict=True)
            raise ModelError(
                f"{self.matrix} is a function, and calling it with "
                f"({', '.join(f'{name}={x.item():g}' for name, x in named)}) failed with "
                f"{type(error).__name__}: {error!s:.200}. Each argument is one parameter or "
                "covariate, as a tensor of one number to compute with in torch."
            ) from error
        self.shape = tuple(result.shape)
        if not self.is_factor:
            return result
        L = result if result.ndim == 2 else result.reshape(-1, 1)
        return L @ L.mT

    def _result(self, arguments: Sequence[Tensor], weights: Tensor) -> Tensor:
        split = self._positional
        args, kwargs = arguments[:split], dict(zip(self.arguments[split:], arguments[split:]))  # noqa: B905
        if self._stacked:
            args, kwargs = [torch.stack(list(arguments))], {}
        function = self.function
        if isinstance(function, torch.nn.Module):
            state = self._state(weights)
            with _Promotion(weights):
                result = torch.func.functional_call(function, state, tuple(args), kwargs)
        else:
            with _Promotion(weights):
                result = function(*args, **kwargs)
        return _as_tensor(result, weights)

    def at(self, values: Mapping[str, Tensor]) -> Tensor:
        """The result at values by name. A covariate that is left out is 1."""
        one = torch.ones((), dtype=torch.float64)
        weights = torch.stack([one, *(values[name] for name in self.init)])[1:]
        return self([values.get(name, one) for name in self.arguments], weights)

    def _state(self, weights: Tensor) -> dict[str, Tensor]:
        module: Any = self.function
        known = dict(module.named_parameters()) | dict(module.named_buffers())
        state = {
            key: x.detach().to(weights if x.is_floating_point() else weights.device)
            for key, x in known.items()
        }
        parts = weights.split([len(names) for names in self.weights.values()] or 1)
        return state | {key: x.view(known[key].shape) for key, x in zip(self.weights, parts)}  # noqa: B905

    def with_weights(self, weights: Tensor) -> torch.nn.Module:
        """A copy of the module that holds these weights."""
        module: Any = copy.deepcopy(self.function)
        module.to(weights).load_state_dict(self._state(weights), strict=False)
        return module


class _Promotion(TorchFunctionMode):
    """Within it, torch computes in at least the precision of `like`.

    A tensor of one number promotes nothing, so `decay * torch.tensor([3.0, 6.0])` would be float32.
    A new matrix also joins the `vmap` batch of `like`, so that its entries can be assigned to.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        dtype = reduce(torch.promote_types, (x.dtype for x in args if _is_real(x)), self.like.dtype)
        kept = int(getattr(func, "__name__", "").endswith("_"))  # what changes in place
        promoted = (x.to(dtype) if _is_real(x) and x.dtype != dtype else x for x in args[kept:])
        result = func(*args[:kept], *promoted, **kwargs or {})
        if not _is_real(result):
            return result
        if func in _FACTORIES:
            result = result + self.like.new_zeros(())
        return result if result.dtype.itemsize >= dtype.itemsize else result.to(dtype)


def _is_real(x: Any) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()


def _arguments(
    matrix: str, function: Callable[..., Any], known: list[str]
) -> tuple[int, list[str]]:
    """How many arguments go by position, and all their names. One with a default is left to it
    unless its name is `known`, and `**kwargs` takes all that are."""
    try:
        signature = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise ModelError(
            f"{matrix} is a function whose arguments have no names. Wrap it, as in "
            "`lambda a: torch.exp(a)`."
        ) from None
    positional = [p.name for p in signature if p.kind == p.POSITIONAL_ONLY]
    names = positional + [
        p.name
        for p in signature
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        and (p.default is p.empty or p.name in known)
    ]
    if any(p.kind == p.VAR_KEYWORD for p in signature):
        names = list(dict.fromkeys([*names, *known]))
    return len(positional), names


def _as_tensor(result: Any, like: Tensor) -> Tensor:
    """Nested lists of tensors and numbers keep their gradients, unlike in `torch.tensor`."""
    if isinstance(result, list | tuple):
        return torch.stack([_as_tensor(item, like) for item in result])
    if isinstance(result, Tensor):
        if result.is_complex():
            raise TypeError("its result is complex")
        return result.to(like)
    return torch.tensor(result, dtype=like.dtype, device=like.device)
