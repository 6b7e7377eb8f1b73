"""The true models behind the experiments. As a command, it writes configs/data/ again."""

import numpy as np
import pandas as pd

from experiments.papers import CONFIGS
from pyrossm import StateSpaceModel, families


def factor_model() -> StateSpaceModel:
    """Two factors that cycle, eight series, and one input to each equation."""
    rng = np.random.default_rng(0)
    return families.LatentFactors(
        observed=8,
        states=2,
        state_inputs=1,
        obs_inputs=1,
        A=[[0.85, 0.25], [-0.2, 0.7]],
        B=[[0.8], [-0.5]],
        C=rng.normal(size=(8, 2)).round(2),
        D=rng.normal(size=(8, 1)).round(2),
        R=rng.uniform(0.3, 1, 8).round(2),
        m0="zero",
        P0="stationary",
    )


def coogan() -> pd.DataFrame:
    u, v = np.random.default_rng(1).normal(size=(2, 300)).round(3)
    y = factor_model().simulate(u=u, v=v, seed=1).y.numpy()
    frame = pd.DataFrame(y.round(3), pd.RangeIndex(1, 301, name="step"))
    return frame.add_prefix("y").assign(u=u, v=v)


def brand_model() -> StateSpaceModel:
    """The values of the paper's section 4.1."""
    return families.BrandEquity(A=0.8, B=1.5, Q=1.1**2, R=0.9**2, m0=0)


def square_wave(steps: int) -> np.ndarray:
    """1 and -1, switching every 10 steps. The paper does not give its amplitude."""
    return 1.0 - 2 * (np.arange(steps) // 10 % 2)


def brand_equity() -> pd.DataFrame:
    u = square_wave(1000)
    y = brand_model().simulate(u=u, seed=1).y.numpy()[:, 0]
    return pd.DataFrame(
        {"advertising": u, "sales": y.round(3)}, pd.RangeIndex(1, 1001, name="step")
    )


def electricity() -> pd.DataFrame:
    """Three random walks (level, peak, morning against evening) and cheaper weekend days."""
    dates, hour = pd.date_range("2021-01-04", periods=546, name="date"), np.arange(24)
    peak = np.sin(np.pi * hour / 24) ** 2
    model = families.DynamicFactors(
        observed=24,
        states=3,
        calendar="weekday",
        C=np.stack([np.full(24, 0.8), 0.7 * peak, 0.4 * np.sin(np.pi * hour / 12)], 1),
        D=np.outer(1 + 4 * peak, [0, 0, 0, -0.2, -1, -1.4]),
        offset=50 + 15 * peak,
        R=0.6 ** np.abs(hour[:, None] - hour) * np.outer(1 + 2 * peak, 1 + 2 * peak),
    )
    y = model.simulate(v=families.calendar(dates, "weekday"), seed=1).y.numpy()
    return pd.DataFrame(y.round(1), dates, [f"h{k:02}" for k in hour])


def growth_model(R: float, Q: float = 0.01) -> StateSpaceModel:
    """A population of 2,000 that declines by 2% a year."""
    return StateSpaceModel(1, 1, drift=-0.02, Q=Q, R=R, m0=np.log(2000), P0=0, initial_time=1)


def holmes() -> pd.DataFrame:
    counts = growth_model(0.04).simulate(40, seed=1).y.exp().round().numpy()
    counts[[5, 6, 17, 28]] = np.nan
    return pd.DataFrame(counts, pd.RangeIndex(1981, 2021, name="year"), ["count"])


if __name__ == "__main__":
    for make in (coogan, brand_equity, electricity, holmes):
        make().to_csv(CONFIGS / "data" / f"{make.__name__}.csv", float_format="%g")
