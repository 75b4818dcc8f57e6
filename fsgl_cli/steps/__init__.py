"""One module a command: read, compute, write."""
