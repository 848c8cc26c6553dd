"""Small generated jobs that every release runs, to show that what converged then gives the same numbers now."""
