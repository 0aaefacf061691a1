"""Starts, EM, quasi-Newton, the memory grid, covariance and diagnostics."""
