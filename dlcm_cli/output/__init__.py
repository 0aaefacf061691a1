"""Terminal tables, files, LaTeX, plots and HTML."""
