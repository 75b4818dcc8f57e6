"""Spaces whose features are regions, or connections between them."""
