"""A million rows: whole commands against pooled fits, and a site's peak memory."""
