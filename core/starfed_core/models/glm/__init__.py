"""Generalised linear models, and the other losses of `maths/families`."""
