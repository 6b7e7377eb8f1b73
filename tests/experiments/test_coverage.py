"""The coverage experiment, cut down. Of 200 series, a true 94% falls below 89% once in 400."""

import pandas as pd

from experiments import coverage


def test_intervals_cover_in_short_series(tmp_path):
    options = ["--steps", "30", "--series", "200", "--resamples", "10", "--out", str(tmp_path)]
    coverage.main([*options, "--settings", "growth", "AR(1)", "brand"])
    table = pd.read_csv(tmp_path / "coverage.csv", index_col=["setting", "quantity"])
    assert table["new"].min() >= 89
    assert table["new width"].max() < 1.5
    drift = table.loc["growth", "drift"]
    assert drift["old at Q = 0"] < 50 < 70 < drift["new at Q = 0"]
