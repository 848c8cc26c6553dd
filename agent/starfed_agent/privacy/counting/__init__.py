"""The counts, means and histograms that may leave a site, for a table or for quantiles."""
