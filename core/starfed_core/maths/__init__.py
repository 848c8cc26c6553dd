"""Families, penalties and the numerical tools, with no notion of a network."""
