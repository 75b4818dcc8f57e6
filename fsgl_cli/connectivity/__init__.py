"""Cleaning, seed signals, z maps and clustering. Nothing here touches files."""
