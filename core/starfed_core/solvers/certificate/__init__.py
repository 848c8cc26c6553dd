"""The only way to `converged`, for data split by rows and by columns alike."""
