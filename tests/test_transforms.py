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


@pytest.mark.parametrize("names", [["log"], ["log", "difference"], ["difference", "difference"]])
@pytest.mark.parametrize("gap", [0, 2])
def test_the_true_future_maps_back_to_the_true_values(names, gap):
    _, whole = Transform.fit(names, Y)
    sample = Y[:9].copy()
    sample[9 - gap :, 0] = np.nan
    transform, _ = Transform.fit(names, sample)
    stored = Transform.from_dict(json.loads(json.dumps(transform.to_dict(), allow_nan=False)))
    assert stored.overlap == (0 if stored.pointwise else gap)
    paths = np.stack([whole[-3:]] * 4)
    assert_allclose(stored.invert_future(paths, recent=whole[:-3])[3], Y[9:])


def test_a_trailing_gap_is_not_passed_over():
    transform, _ = Transform.fit(["difference"], [[1.0], [2.0], [np.nan]])
    with pytest.raises(DataError, match="last level is unknown"):
        transform.invert_future([[1.0]])


def test_the_padding_of_a_panel_is_no_gap():
    panel = np.stack([Y, 3 * Y])
    panel[1, 8:] = np.nan
    transform, _ = Transform.fit(["difference", "centre"], panel, lengths=[12, 8])
    expected = 3 * (Y[7] + (Y[7] - Y[0]) / 7)
    assert_allclose(transform.invert_future(np.zeros((2, 1, 2)))[1, 0], expected)
    assert_allclose(transform.select(1).invert_future(np.zeros((1, 2)))[0], expected)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ConfigError, match="Did you mean `difference`"):
        Transform.fit(["diference"], Y)
