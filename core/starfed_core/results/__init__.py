"""What a run produces: the model, its inference, held-out scores and the result document."""
