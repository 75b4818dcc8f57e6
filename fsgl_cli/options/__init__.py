"""Each option, declared once for the command line, YAML, help and docs. No NumPy."""
