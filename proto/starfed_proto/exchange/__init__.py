"""Messages that travel as files, between a hub and a site that has no connection to it."""
