"""Compiled loops. They work on one block of whole people at a time, in scratch arrays."""
