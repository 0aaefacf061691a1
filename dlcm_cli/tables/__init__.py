"""Reads any file or DataFrame as a Table of columns. Nothing here knows about specs or models."""
