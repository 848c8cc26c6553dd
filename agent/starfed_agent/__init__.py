"""The agent: it alone reads a site's data, and it decides what may leave."""
