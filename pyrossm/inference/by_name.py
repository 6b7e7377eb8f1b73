"""The dictionary of matrices that results are laid out in, which also knows parameters by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node


class ByName(dict[str, Tensor]):
    """A dict of matrices. The name of a parameter works as a key too, but is not listed.

    Args:
        matrices: the items. They take precedence over a parameter of the same name.
        names: the parameters, in the order of the last dimension of `numbers`.
        numbers: (..., parameters), what each of those names looks up.
    """

    def __init__(
        self, matrices: Mapping[str, Tensor], names: Sequence[str], numbers: Tensor
    ) -> None:
        super().__init__(matrices)
        self._names, self._numbers = list(names), numbers

    def __missing__(self, name: str) -> Tensor:
        if name not in self._names:
            raise KeyError(name)
        return self._numbers[..., self._names.index(name)].clone()

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._names

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (this is `get`)

    def __reduce__(self) -> tuple[Any, ...]:
        return ByName, (dict(self), self._names, self._numbers)


# `torch.vmap` and `torch.load` take a plain dict, and so must take this one.
register_pytree_node(
    ByName,
    lambda x: (list(x.values()), list(x)),
    lambda matrices, keys: dict(zip(keys, matrices, strict=True)),
)
torch.serialization.add_safe_globals([ByName])
