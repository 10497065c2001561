"""The validated rows of an analysis, and the checks that they pass."""
