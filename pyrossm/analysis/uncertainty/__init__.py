"""How well a fit is determined: errors, intervals, criteria, profiles and bootstraps."""

from pyrossm.analysis.uncertainty.bootstraps import Bootstrap, bootstrap
from pyrossm.analysis.uncertainty.information_criteria import criteria
from pyrossm.analysis.uncertainty.intervals import Interval, interval, standard_errors
from pyrossm.analysis.uncertainty.profiles import Profile, profile
from pyrossm.analysis.uncertainty.summaries import Summary, summary

__all__ = [
    "Bootstrap",
    "Interval",
    "Profile",
    "Summary",
    "bootstrap",
    "criteria",
    "interval",
    "profile",
    "standard_errors",
    "summary",
]
