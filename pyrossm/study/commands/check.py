"""`check`: the data and the model of every run, described without fitting."""

from typing import Any

from pyrossm.analysis.text import tabulate
from pyrossm.errors import PyroSSMError
from pyrossm.inference.options import resolve
from pyrossm.model.interface import parameterisation_of, prepare
from pyrossm.study.commands import reading
from pyrossm.study.config import models
from pyrossm.study.config.plan import Plan, Run, describe_settings
from pyrossm.study.config.source import Source
from pyrossm.study.execution.jobs import Job
from pyrossm.study.execution.runner import job_for
from pyrossm.study.execution.single_run import check_analysis

_SHOWN = 40


def check(source: Source) -> tuple[str, int]:
    """A description of the runs, and how many of them cannot work."""
    plan = Plan(source)
    if not plan.swept:
        return _described(*_checked(plan, plan.runs[0])), 0
    lines, problems, first = [], [], ""
    warnings: dict[str, None] = {}
    for run in plan.runs:
        try:
            job, model = _checked(plan, run)
        except PyroSSMError as error:
            problems.append(f"{describe_settings(run)}: {error}")
        else:
            first = first or f"The first run:\n{_described(job, model)}\n"
            warnings |= dict.fromkeys(f"Warning: {line}" for line in job.table.warnings)
            lines.append((describe_settings(run), parameterisation_of(model).size))
    table = {"run": [line[0] for line in lines], "parameters": [line[1] for line in lines]}
    heading = f"A sweep of {len(plan.runs):,} runs; {len(problems) or 'none'} cannot work."
    others = [*(line for line in warnings if line not in first), *problems]
    parts = first, heading, tabulate(table, _SHOWN) if lines else "", *others[:_SHOWN]
    return "\n".join(filter(None, parts)), len(problems)


def _checked(plan: Plan, run: Run) -> tuple[Job, Any]:
    job = job_for(plan, run)
    model, data = models.prepare(job)
    model, data = prepare(model, data, None, None)
    resolve(models.options(job.config), parameterisation_of(model), data)
    check_analysis(job, model, data)
    return job, model


def _described(job: Job, model: Any) -> str:
    table, fit = job.table, job.config.fit
    how = "" if table.groups is None else ", pooled" if fit.pool else ", for each group"
    roles = {"State inputs": table.state_inputs, "Observation inputs": table.obs_inputs}
    roles |= {"Covariates": tuple(job.config.data.names("covariates"))}
    roles["Transform"] = table.transform.names
    lines = [
        reading.extent(table),
        *models.notes(job),
        *(f"Warning: {line}" for line in table.warnings),
        *(f"{role}: {', '.join(names)}" for role, names in roles.items() if names),
        f"\n{reading.series(table)}\n\n{model!r}\n",
        f"Parameters to fit by {fit.method}{how}: {parameterisation_of(model).size}",
    ]
    return "\n".join(lines)
