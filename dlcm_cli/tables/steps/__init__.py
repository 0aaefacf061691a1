"""Steps that make one tidy table from files as surveys export them. Each takes a Table and gives another."""
