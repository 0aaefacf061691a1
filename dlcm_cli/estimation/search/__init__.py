"""Finding the best of many optima: starting values, and the grid of memories."""
