"""Fits where sites hold columns, or blocks of the variables."""
