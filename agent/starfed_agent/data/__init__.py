"""A site's data in memory: tables, their usable rows, and design matrices."""
