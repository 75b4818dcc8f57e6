"""The methods paragraph, which says only what was done."""
