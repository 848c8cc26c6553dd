"""The usual words for a missing value. Finding a header needs them before Polars is loaded."""

USUAL = ["", "?", ".", "NA", "na", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
