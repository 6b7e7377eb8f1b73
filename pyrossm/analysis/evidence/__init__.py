"""How well a fit accounts for its data: the evidence, cross-validation and predictive checks."""

from pyrossm.analysis.evidence.cross_validation import lfo, loo
from pyrossm.analysis.evidence.marginal_likelihood import log_evidence
from pyrossm.analysis.evidence.predictive_checks import predictive_check

__all__ = ["lfo", "log_evidence", "loo", "predictive_check"]
