"""Text for people to read: HTML pages, charts and CSV. Users' text stays text in all of them."""
