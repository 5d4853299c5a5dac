"""The imputation service: fills the gaps of a series."""
