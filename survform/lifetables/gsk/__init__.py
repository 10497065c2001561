"""Grizzle, Starmer and Koch's linear models for functions of counts."""
