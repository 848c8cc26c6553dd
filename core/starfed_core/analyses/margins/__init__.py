"""`margins`: a fit's predictions averaged over its rows, as one variable is varied."""
