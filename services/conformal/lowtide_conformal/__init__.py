"""The conformal service: keeps residuals and turns them into intervals."""
