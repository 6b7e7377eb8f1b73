"""Linear Gaussian state-space models in Pyro: declare one once; fit it by EM, MLE, SVI or NUTS.

The names exported here are the public interface, and everything else is private. They load on
first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyrossm.errors import (
    ConfigError,
    DataError,
    ModelError,
    PyroSSMError,
    ResourceError,
    StorageError,
)
from pyrossm.version import __version__ as __version__

if TYPE_CHECKING:
    from pyrossm import families
    from pyrossm.analysis import plots as plot
    from pyrossm.api.crosscheck.methods import crosscheck
    from pyrossm.api.fitting import fit
    from pyrossm.api.ranking import compare
    from pyrossm.api.result import Fit
    from pyrossm.inference import EMGuide
    from pyrossm.inference.bayes.default_priors import with_priors
    from pyrossm.model import Matrix, PerSeries, StateSpaceModel, TimeVarying
    from pyrossm.study.execution.runner import run
    from pyrossm.study.storage.stored_fits import load, save

_HOMES = {
    "EMGuide": "inference",
    "Fit": "api.result",
    "Matrix": "model",
    "PerSeries": "model",
    "StateSpaceModel": "model",
    "TimeVarying": "model",
    "compare": "api.ranking",
    "crosscheck": "api.crosscheck.methods",
    "fit": "api.fitting",
    "load": "study.storage.stored_fits",
    "run": "study.execution.runner",
    "save": "study.storage.stored_fits",
    "with_priors": "inference.bayes.default_priors",
}

_MODULES = {"families": "families", "plot": "analysis.plots"}

__all__ = [
    "ConfigError",
    "DataError",
    "EMGuide",
    "Fit",
    "Matrix",
    "ModelError",
    "PerSeries",
    "PyroSSMError",
    "ResourceError",
    "StateSpaceModel",
    "StorageError",
    "TimeVarying",
    "compare",
    "crosscheck",
    "families",
    "fit",
    "load",
    "plot",
    "run",
    "save",
    "with_priors",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"pyrossm.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module 'pyrossm' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"pyrossm.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
