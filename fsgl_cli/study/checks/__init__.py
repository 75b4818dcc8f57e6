"""What the user should be told about the design, the maps and the runs."""
