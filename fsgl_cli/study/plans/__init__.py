"""What each command will do, settled from tables and headers before any map is read."""
