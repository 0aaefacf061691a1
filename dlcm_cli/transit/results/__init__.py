"""The rows, totals and warnings that an assignment gives."""
