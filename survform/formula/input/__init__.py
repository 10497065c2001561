"""The caller's data, and the rules for its columns."""
