"""Climbing from one set of starting values to an optimum."""
