"""Writing a table or a page in each format: terminal, Markdown, LaTeX, HTML and CSV."""
