"""report.html, and the files of a study's tables and figures."""
