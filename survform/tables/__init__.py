"""Lays tidy tables out as a journal does, and writes them in each format."""
