"""The agent as a process: its connection and its stored state."""
