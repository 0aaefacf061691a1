"""A Table and a spec to a Panel: wide and long layouts, filters and screens."""
