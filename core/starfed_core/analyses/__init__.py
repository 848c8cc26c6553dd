"""What a job can ask for: a file or a folder for each kind of analysis."""
