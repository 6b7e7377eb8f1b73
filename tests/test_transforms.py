import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyrossm.errors import ConfigError, DataError
from pyrossm.transforms import Transform

Y = np.exp(np.random.default_rng(0).normal(size=(12, 2)))
LISTS = [
    [],
    ["log", "standardize"],
    ["log", "difference", "centre"],
    ["standardise", "difference", "difference"],
]


def test_the_steps_apply_in_order():
    _, z = Transform.fit(["log", "difference", "standardise"], Y)
    growth = np.log(Y[1:] / Y[:-1])
    assert_allclose(z, (growth - growth.mean(0)) / growth.std(0, ddof=1))


@pytest.mark.parametrize("names", LISTS)
def test_in_sample_values_map_back(names):
    transform, z = Transform.fit(names, Y)
    assert_allclose(transform.invert(np.stack([z, z]), Y)[1], Y[transform.dropped :])


@pytest.mark.parametrize("names", LISTS)
def test_a_stored_transform_applies_what_it_learnt(names):
    transform, z = Transform.fit(names, Y[:9])
    stored = Transform.from_dict(json.loads(json.dumps(transform.to_dict(), allow_nan=False)))
    assert_allclose(stored.apply(Y)[:-3], z)


@pytest.mark.parametrize("names", LISTS)
def test_the_linear_form_sums_the_steps_up(names):
    transform, z = Transform.fit(names, Y)
    logs, sd, mean = transform.linear_form()
    expected = np.diff(np.log(Y) if "log" in names else Y, names.count("difference"), axis=0)
    assert logs == names.count("log")
    assert_allclose(z * sd + mean, expected)


def test_new_data_must_be_positive_for_a_log():
    with pytest.raises(DataError, match="row 1.*cannot take the log of -2"):
        Transform.fit(["log"], Y)[0].apply([[1.0, 1.0], [1.0, -2.0]])


def test_each_group_of_a_panel_is_transformed_alone():
    transform, z = Transform.fit(["standardise"], np.stack([Y, 3 * Y]))
    assert_allclose(z[0], z[1])
    assert_allclose(transform.invert(z)[1], 3 * Y)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ConfigError, match="Did you mean `difference`"):
        Transform.fit(["diference"], Y)
