"""Arrays and parameters to likelihood, scores, posteriors and paths."""
