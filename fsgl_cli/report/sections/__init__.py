"""Sentences, tables and figures that several reports share."""
