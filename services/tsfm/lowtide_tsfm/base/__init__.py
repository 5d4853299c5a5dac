"""lowtide-base: one pretrained network for any grid, with or without covariates and a generation mix."""
