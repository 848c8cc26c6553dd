"""Serving a method's requests, and counting their cost. Nothing here knows any statistics."""
