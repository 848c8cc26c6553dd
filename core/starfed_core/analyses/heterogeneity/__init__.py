"""`heterogeneity`: each site's own estimate of one term, and how far they agree."""
