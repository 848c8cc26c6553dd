"""Any model, fitted by one site to its own rows for the sake of one coefficient."""
