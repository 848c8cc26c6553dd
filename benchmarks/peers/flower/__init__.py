"""Flower. Only `launch` is imported without it."""
