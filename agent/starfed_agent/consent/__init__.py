"""Whether a standing site takes a job: what it would get, what earlier jobs got, and what people have decided."""
