"""What the user asks for: the job's tables, formulas, and the spelling of names and levels."""
