"""From a series to its forecast. Start with `flow.py`, which takes these steps in order.

0. `screening.py`        Values that cannot be true become gaps.
1. `model_selection.py`  Which models take part: the one that was named, or the members of `auto`.
2. `origins.py`          Where each forecast sets out from: the last observation before its issue time.
3. `hindcasts.py`        Which earlier forecasts the models are judged by, and which of those are cached.
4. `imputing.py`         Gaps are filled for each origin, from what was known then.
5. `predicting.py`       Each model forecasts the origins and its missing hindcasts, on fits from `fitting.py`.
6. `blending.py`         The conformal service weighs the members by their hindcasts, and sets the interval.
7. `presenting.py`       The answer is cut to the steps that were asked for, and says what made it.

`task.py` and `covariate_runs.py` hold what is asked for, and `fingerprints.py` the one rule for what may be reused.
Every step is written for one series. The calls that several series make at once leave as one batch (`BatchingClient`).

The terms:

- The *issue time* is the moment that a forecast speaks from. Nothing later is seen.
- An *origin* is a first step to forecast, with its issue time and a number of steps. A step's *lead* is its place after
  the origin. A *target* is an origin that the caller asked for.
- A *member* is a model that takes part. Its *context* is how much history one of its forecasts reads.
- A *run* is one forecast of the covariates, such as the weather, as it was issued.
- *Fills* are the values that an imputer puts into gaps.
- A *hindcast* is a member's forecast from a past midnight UTC, made only to learn its *residuals*: how wrong it was.
- A *fit* is what a model has learned from one series up to a *cutoff*. Its stored form is an *artefact*.
- A series' fits and hindcasts are kept between calls under its *cache key*.
- The contract calls a hindcast a *replay*, and a cache key a *record*.
- A *day* has `period` steps. For a series with steps of a day or more it stands for the seasonal *cycle*: a week of
  days, a year of months.
"""
