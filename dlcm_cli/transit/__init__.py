"""Taps and train times to trips with their crowding. Knows no choice model."""
