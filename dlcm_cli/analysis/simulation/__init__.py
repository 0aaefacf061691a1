"""Drawing panels from a model, and Monte Carlo studies of its estimator."""
