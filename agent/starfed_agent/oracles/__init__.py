"""A site's own function and its derivatives."""
