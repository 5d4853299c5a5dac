"""The published foundation models, one module per family, each with a `load`. Needs the `tsfm` extra."""
