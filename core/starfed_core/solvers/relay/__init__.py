"""The relay: a method in which no step waits for all sites."""
