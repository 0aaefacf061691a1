"""The figures of fits and forecasts."""
