"""A simulated metro, with the truth behind its taps, on which to try the assignment."""
