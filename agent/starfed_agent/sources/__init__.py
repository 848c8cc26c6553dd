"""The kinds of site: rows, columns, a block, or a function."""
