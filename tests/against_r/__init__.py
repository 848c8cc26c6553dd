"""The comparison with R, which `make against-r` runs outside CI."""
