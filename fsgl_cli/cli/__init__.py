"""Options and config in, a step called, a summary out."""
