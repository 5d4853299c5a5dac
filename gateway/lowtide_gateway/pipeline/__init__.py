"""From a series to its forecast. Start with `run.py`, which calls the steps in this order.

1. `lineup.py`      Which models take part: the one that was named, or the members of `auto`.
2. `origins.py`     Where each forecast sets out from: the last observation before its issue time.
3. `replays.py`     Which earlier forecasts the models are judged by, and which of those are held already.
4. `imputing.py`    Gaps are filled for each origin, from what was known then.
5. `predicting.py`  Each model forecasts the origins and its missing replays, on fits from `fitting.py`.
6. `blending.py`    The conformal service weighs the members by their replays, and sets the interval.
7. `presenting.py`  The answer is cut to the steps that were asked for, and says what made it.

`order.py` holds what is asked for, and `fingerprints.py` the one rule for what may be reused from earlier calls.

The terms, of which the contract's "cycle" is read as a day here:

- The *issue time* is the moment that a forecast speaks from. Nothing later is seen.
- An *origin* is a first step to forecast, with its issue time and a number of steps.
- A *target* is an origin that the caller asked for.
- A *replay* is a forecast from a past midnight UTC, made only to see how wrong the model was.
- A *fit* is what a model has learned from one series up to a *cutoff*. Its stored form is an *artefact*.
- A *record* is what is kept of one series between calls: its fits, its replays and, if it was sent, its past.

Every step is written for one series. The calls that several series make at once leave as one batch (`Fanout`).
"""
