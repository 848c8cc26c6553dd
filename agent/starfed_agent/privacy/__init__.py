"""The site's rules, and the one gate that enforces them."""
