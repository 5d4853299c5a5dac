"""lowtide-weather, the bundled forecaster that learns from its context how a grid responds to any covariates."""
