"""The optimisation methods, and the driver that runs them."""
