"""Prophet on counts by interval, run in its own environment. See benchmarks/forecast.py.

It gets all that it can use: a daily shape for each weekday, the month, the year, public holidays
with the days around them, and a scale on which the noise is about even.
"""

import logging
import sys

import numpy as np
import pandas as pd
from prophet import Prophet

LARGE_COUNT = 100


def frame(times: pd.DatetimeIndex) -> pd.DataFrame:
    table = pd.DataFrame({"ds": times, "month_turn": 1.0 * ((times.day <= 3) | (times.day >= 30))})
    for day in range(7):
        table[f"on_{day}"] = times.day_of_week == day
        table[f"level_{day}"] = 1.0 * table[f"on_{day}"]
    return table


def forecast(seen: pd.Series, ahead: pd.DatetimeIndex, holidays: pd.DataFrame) -> np.ndarray:
    """Draws (draw, time) of the counts."""
    times = pd.DatetimeIndex(seen.index)
    span, large = (times[-1] - times[0]).days, seen.mean() > LARGE_COUNT
    model = Prophet(
        holidays=holidays if len(holidays) else None,
        daily_seasonality=11,
        weekly_seasonality=False,
        yearly_seasonality=6 if span > 360 else False,
        holidays_prior_scale=0.1,
        growth="linear" if span > 360 else "flat",  # a short log's trend extrapolates wildly
    )
    table = frame(times).assign(y=(np.log(seen + 1) if large else np.sqrt(seen)).to_numpy())
    for day in times.day_of_week.unique():
        model.add_seasonality(f"day_{day}", 1, 4, prior_scale=0.02, condition_name=f"on_{day}")
        model.add_regressor(f"level_{day}", standardize=False)
    if span > 56:
        model.add_seasonality("monthly", 30.44, 2, prior_scale=0.02)
        model.add_regressor("month_turn", prior_scale=0.02)
    draws = model.fit(table).predictive_samples(frame(ahead))["yhat"].T
    return np.exp(draws) - 1 if large else np.maximum(draws, 0) ** 2


def main(path: str) -> None:
    logging.disable(logging.WARNING)
    np.random.seed(1)  # noqa: NPY002, as Prophet draws from the global generator
    given = dict(np.load(path))
    counts = pd.Series(given["calls"], pd.DatetimeIndex(given["times"]))
    holidays = pd.DataFrame(
        {"ds": given["holidays"], "holiday": "holiday", "lower_window": -1, "upper_window": 3}
    )
    draws = {
        str(origin): forecast(
            counts.iloc[first:cut], pd.DatetimeIndex(counts.index[cut:end]), holidays
        )
        for origin, (first, cut, end) in enumerate(given["splits"])
    }
    np.savez(path, **draws)


if __name__ == "__main__":
    main(sys.argv[1])
