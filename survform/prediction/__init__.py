"""Curves, quantiles, paths and averages, from any model's cumulative hazard."""
