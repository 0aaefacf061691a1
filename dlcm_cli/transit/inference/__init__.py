"""Inferring the route and trains of each journey, with the walks, clocks and loads, by EM."""
