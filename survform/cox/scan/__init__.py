"""One Cox model for each of many exposures or outcomes."""
