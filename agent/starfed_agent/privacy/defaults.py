"""The default rules of a site. They stand alone, so that the command line can show them without loading NumPy."""

MIN_ROWS, MIN_LEVEL_ROWS, MAX_LEVELS = 10, 3, 100
