"""Cleaning recorded stop visits into a timetable of what the trains did."""
