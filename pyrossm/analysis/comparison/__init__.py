"""Setting fits side by side: methods on one model, models on one data set, a model and its data."""

from pyrossm.analysis.comparison.crosschecks import Crosscheck, crosscheck
from pyrossm.analysis.comparison.evidence import Evidence, log_evidence
from pyrossm.analysis.comparison.ranking import Comparison, compare, rank
from pyrossm.analysis.comparison.replication import PredictiveCheck, predictive_check
from pyrossm.analysis.comparison.scorecards import CRITERIA, incomparable, scorecard
from pyrossm.analysis.comparison.validation import Validation, lfo, loo

__all__ = [
    "CRITERIA",
    "Comparison",
    "Crosscheck",
    "Evidence",
    "PredictiveCheck",
    "Validation",
    "compare",
    "crosscheck",
    "incomparable",
    "lfo",
    "log_evidence",
    "loo",
    "predictive_check",
    "rank",
    "scorecard",
]
