"""The terms of a standing site's heartbeat. On the stream itself a ping would queue behind a long message, and a site
that computes could not answer it, so the heartbeat has a connection of its own."""

LINK_TOKEN = "starfed-link"
"""In a stream's initial metadata, from a server that takes heartbeats: the name that they give for that stream."""
BEAT_SECONDS, LOOKS_PER_BEAT = 5.0, 5
SILENCE_SECONDS = 35.0
"""After so long without a sign of life, either end gives the link up."""
