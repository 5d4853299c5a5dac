"""What a series is: its values, times, generation mix and covariates, and how forecasts of it are scored."""
