"""The tsfm service: pretrained forecasters, batched across callers."""
