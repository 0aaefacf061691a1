"""A spec and its parameters to simulated panels."""
