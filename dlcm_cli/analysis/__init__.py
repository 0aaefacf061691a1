"""One question about a model per module: decode, predict, compare, validate, bootstrap, Monte Carlo."""
