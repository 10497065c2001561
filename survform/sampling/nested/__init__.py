"""Nested case-control studies."""
