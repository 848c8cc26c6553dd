"""Methods, scheduling and certificates, with no sockets, files, clock or global randomness."""
