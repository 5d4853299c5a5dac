"""Pretraining and fine-tuning, for the tsfm and imputation services. Nothing here runs when they serve."""
