"""One file per model. Heavy libraries are imported on first use, to keep start-up quick."""
