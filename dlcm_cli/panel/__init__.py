"""A data file to a Panel: reading, wide and long layouts, screens."""
