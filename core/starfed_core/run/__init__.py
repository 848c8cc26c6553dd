"""A whole run at the server, and an agent's answers to it."""
