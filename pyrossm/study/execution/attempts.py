"""Carrying out a job in the process that holds it. torch loads only with the first job."""

from collections.abc import Iterable
from functools import partial

from pyrossm.errors import StorageError
from pyrossm.study.execution.jobs import Job, Keep, Outcome, Outcomes, failure


def perform(job: Job, keep: Keep) -> Outcome:
    from pyrossm.study.execution.single_run import produce

    return Outcome(job.name, produce(job, partial(keep, job.fingerprint)))


def attempt(job: Job, keep: Keep, fatal: tuple[type[Exception], ...] = ()) -> Outcome:
    """`perform`, with any failure but a `fatal` one as the outcome."""
    try:
        return perform(job, keep)
    except fatal:
        raise
    except Exception as error:
        return failure(job.name, error)


def in_this_process(jobs: Iterable[Job], keep: Keep) -> Outcomes:
    """A checkpoint that cannot be written stops the study, as a result does."""
    return (attempt(job, keep, (StorageError,)) for job in jobs)
