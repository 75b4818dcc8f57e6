"""Each command's report."""
