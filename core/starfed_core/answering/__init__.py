"""A site's half of a run, apart from its network and its files."""
