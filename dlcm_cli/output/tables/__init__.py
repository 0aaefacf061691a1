"""The rows and columns of each table, whatever format it is written in."""
