"""What the network takes and gives. Kept apart from it so that serving needs no torch."""

CONTEXT_DAYS = 56
HORIZON_DAYS = 21
CONTEXT = 24 * CONTEXT_DAYS
HORIZON = 24 * HORIZON_DAYS
WEEK_HOURS = 7 * 24  # The network's `week_hour` is counted modulo this.
QUANTILE_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
