"""The hub's end of an exchange by files."""
