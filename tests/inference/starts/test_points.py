import numpy as np
import pytest

import pyrossm


def test_a_given_value_is_kept_while_the_others_are_guessed():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    model = pyrossm.StateSpaceModel(1, 1, R={"init": 7}, drift={"init": -3})
    start = pyrossm.fit(model, y, starts=1, max_iter=0).params
    assert [start["R"].item(), start["drift"].item()] == pytest.approx([7, -3])
