"""What a summary says of its numbers: a note for each parameter, warnings, and the method."""

import math

import numpy as np
from torch import Tensor

from pyrossm.analysis.uncertainty.information import Covariance
from pyrossm.analysis.uncertainty.sampling import Sample
from pyrossm.model.parameterisation.interface import Parameterisation

NOTES = {
    "no estimate": "The fit found no maximum, so there is no standard error for {}.",
    "not identified": "Not identified: {}. Other values fit equally well, so these have no "
    "standard error, and the criteria count only what is identified.",
    "on boundary": "On the boundary: {}. The normal approximation fails there, so these have no "
    "standard error, and the others' assume that they stay there.",
    "no noise": "The complete-data information is infinite for {}, acting in a row without noise.",
    "not at a maximum": "The likelihood does not curve down as at a maximum in {}, so these have "
    "no standard error. Fit with more `starts` or a smaller `tol`, or simplify the model.",
    "near boundary": "Close to a bound, where the interval is rough and `profile` is better: {}.",
    "estimate on boundary": "On the boundary: {}. The bootstrap is not consistent there, so its "
    "spread for these is only a description. `profile` gives an interval.",
}

_MOST_NAMES = 80


def annotate(
    parameterisation: Parameterisation,
    masks: dict[str, Tensor],
    batched: bool,
    texts: dict[str, str] = NOTES,
) -> tuple[np.ndarray, list[str]]:
    """The first note that applies to each of (problems, size), and a warning for each kind."""
    notes = np.full(next(iter(masks.values())).shape, "", object)
    warnings = []
    for note, given in masks.items():
        mask = given.cpu().numpy() & (notes == "")
        notes[mask], counts = note, mask.sum(0)
        names = [
            parameterisation.names[k]
            + (f" (in {counts[k]:,} of {len(mask):,} fits)" if batched else "")
            for k in parameterisation.reading_order
            if counts[k]
        ]
        if names:
            warnings.append(texts[note].format(_listed(names)))
    return notes, warnings


def _listed(names: list[str]) -> str:
    """All the names, or for a long list how many entries of each matrix."""
    if len(names) <= _MOST_NAMES:
        return ", ".join(names)
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.partition("[")[0], []).append(name)
    return ", ".join(
        f"{len(own)} entries of {matrix} (marked in the table)" if len(own) > 6 else ", ".join(own)
        for matrix, own in groups.items()
    )


def explain(
    parameterisation: Parameterisation,
    found: Covariance,
    near: Tensor,
    sample: Sample,
    batched: bool,
) -> tuple[np.ndarray, list[str]]:
    """`annotate` for a fit's own errors. `near` (problems, size) marks what is close to a bound."""
    failed, wald = found.failed[:, None].expand_as(near), ~sample.sampled[:, None]
    masks = (
        failed,
        found.unidentified,
        found.boundary,
        found.noiseless,
        found.unsettled,
        near & wald,
    )
    lacking = (found.boundary & wald & ~failed).any()
    advice = " `profile` gives an interval." if lacking else " The intervals do not assume that."
    texts = NOTES | {"on boundary": NOTES["on boundary"] + advice}
    notes, warnings = annotate(
        parameterisation, dict(zip(NOTES, masks, strict=False)), batched, texts
    )
    if not sample.missed.all():
        notes[sample.missed.cpu().numpy()[:, None] & (notes == "")] = "rough interval"
    return notes, warnings


def method_of(
    found: Covariance, sample: Sample, level: float, information: str, priors: bool
) -> str:
    """How the errors and the intervals were made."""
    source = f"from the {information} information" + " and the priors" * priors
    if not sample.sampled.any():
        how = f"Standard errors and {100 * level:g}% intervals {source}, by Wald's method"
        if found.remainder.root.entries.numel():
            within = max(math.ceil(1000 * float(found.remainder.inaccuracy.max())), 1) / 1000
            how += (
                f". For so many columns the errors are approximated, to about {within:.1%}; the "
                "information `exact` takes longer"
            )
        return how
    share = sample.share(sample.sampled)
    return (
        f"Standard errors {source}; {100 * level:g}% intervals from {len(sample.values):,} "
        f"posterior draws under a reference prior{share}" + ", and Wald's in the rest" * bool(share)
    )
