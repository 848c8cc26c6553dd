"""The wire: generated messages, their codec, and channel options."""

PROTOCOL = 1
SERVICE = "starfed.v1.Federation"
