"""What is done with a model: decode, predict, derive, simulate, resample and compare."""
