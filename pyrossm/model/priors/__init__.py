"""Priors: read from a declaration, and joined into one density over the parameters."""

from pyrossm.model.priors.joint import Priors, describe_priors
from pyrossm.model.priors.reading import read_priors, with_text_priors
from pyrossm.model.priors.scalar_priors import ScalarPrior

__all__ = ["ScalarPrior", "Priors", "describe_priors", "read_priors", "with_text_priors"]
