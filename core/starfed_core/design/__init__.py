"""From the sites' descriptions to one plan that all follow."""
