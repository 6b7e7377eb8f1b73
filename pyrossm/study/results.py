"""One run, from its job to the content of its files."""

from collections.abc import Callable

import pyrossm
from pyrossm.study import models
from pyrossm.study.formats import VERSIONS, json_bytes, plain, versions
from pyrossm.study.jobs import Job


def produce(job: Job, keep: Callable[[str, bytes], None]) -> dict[str, bytes]:
    model = models.build(job.config, job.table, job.places)
    data = models.observations(model, job.table)
    fit = pyrossm.fit(model, data, **job.config.fit.model_dump(exclude_none=True))
    names = "method status converged iterations log_likelihood n_params n_obs params".split()
    result = {"format_version": VERSIONS["result"]} | {name: getattr(fit, name) for name in names}
    result |= {"config": job.config.resolved(), "data": {}, "versions": versions()}
    result |= {"fingerprint": job.fingerprint, "files": ["summary.txt"]}
    return {"summary.txt": repr(fit).encode(), "result.json": json_bytes(plain(result))}
