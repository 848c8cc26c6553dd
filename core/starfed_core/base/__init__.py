"""Array types, errors and limits, which everything else uses."""
