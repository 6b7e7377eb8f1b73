"""Methods and statuses in plain words."""

from pyrossm.analysis.uncertainty.problems import NO_ESTIMATE
from pyrossm.study.report.page import Cell
from pyrossm.study.storage.formats import FAILED

METHODS = {
    "em": "maximum likelihood, by EM",
    "mle": "maximum likelihood, by direct search",
    "map": "posterior mode (MAP)",
    "svi": "variational posterior (SVI)",
    "nuts": "posterior sampled by NUTS",
    "pyro_svi": "variational posterior, by Pyro's SVI",
    "pyro_nuts": "posterior sampled by Pyro's NUTS",
}
NO_MAXIMUM = (*NO_ESTIMATE, FAILED)
"""The statuses whose values are not estimates of anything."""
HEADLINES = {
    "converged": "The fit converged",
    "unbounded": "The likelihood has no maximum",
    "no_density": "The model cannot have produced these data",
    "empty_column": "Some parameters have no data",
    "not_mixed": "The chains have not mixed",
    "divergent": "The sampler diverged",
    "poor_approximation": "The approximation to the posterior is poor",
}


def tone(status: str) -> str:
    return "good" if status == "converged" else "bad" if status in NO_MAXIMUM else "caution"


def status_cell(status: str) -> Cell:
    return Cell(status, f"status {tone(status)}")
