"""A Panel and terms to arrays: history, memory, warm-up."""
