"""A site with more data than memory, or than one machine can sum. The rules know nothing of it."""
