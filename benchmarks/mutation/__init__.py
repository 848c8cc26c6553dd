"""Mutation testing of the core. It needs the `mutation` extra, and a system that can fork."""
