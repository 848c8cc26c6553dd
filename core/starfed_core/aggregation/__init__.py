"""Plain, secure and noisy sums behind one interface."""
