"""Sums that are kept for each step, against the dense joint Gaussian, on every engine."""

import pytest
import torch

from pyrossm import kalman
from pyrossm.errors import ConfigError
from tests.dense import CASES, assert_same, dense_statistics, random_problem
from tests.kalman.problems import convert

BOTH = ("state", "observation")
every_engine = pytest.mark.parametrize("engine", ["sequential", "scan", "compiled"])


@every_engine
@pytest.mark.parametrize("case", CASES)
def test_each_step_equals_dense_and_is_exactly_zero_if_it_is_none(case, engine):
    problem = random_problem(**CASES[case])
    found = kalman.statistics(*problem, engine, BOTH)
    assert_same(found, dense_statistics(*problem, BOTH))
    for sums in (found.state, found.observation):
        assert not any(field[sums.count == 0].any() for field in sums)


@every_engine
@pytest.mark.parametrize("equation", BOTH)
def test_an_equation_that_is_not_named_stays_summed(equation, engine):
    problem = random_problem(**CASES["index"])
    found = kalman.statistics(*problem, engine, (equation,))
    assert_same(found, dense_statistics(*problem, (equation,)))


@every_engine
def test_single_precision(engine):
    problem = random_problem(**CASES["varying"])
    found = kalman.statistics(*convert(*problem, torch.Tensor.float), engine, BOTH)
    assert {x.dtype for x in (*found.state, *found.observation)} == {torch.float32}
    assert_same(found, dense_statistics(*problem, BOTH), 1e-3)


@pytest.mark.parametrize("R", ["full", "diagonal"])
def test_the_diagonal_of_the_precision_keeps_its_rows(R):
    problem = random_problem(T=2, N=2, R=R)
    summed, each = (kalman.statistics(*problem, "scan", x).observation for x in ((), BOTH))
    assert_same(each.precision_diagonal().sum(1), summed.precision_diagonal())


@pytest.mark.parametrize("stepwise", [("initial",), "state"])
def test_an_unknown_equation_is_refused(stepwise):
    with pytest.raises(ConfigError, match="`stepwise` is"):
        kalman.statistics(*random_problem(), stepwise=stepwise)
