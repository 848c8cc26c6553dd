"""The operations that several methods share. A method's own are in its file; run/operations.py lists them all."""
