"""Whether a job means the same at every site. A doubt is a warning, and only a contradiction stops a run."""
