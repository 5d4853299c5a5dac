"""Torch code that the tsfm and imputation services share. Needs the `tsfm` extra."""
