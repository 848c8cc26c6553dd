"""Every penalty of a path, and every fold, in the same few passes."""
