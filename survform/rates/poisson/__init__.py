"""Poisson regression for rates."""
