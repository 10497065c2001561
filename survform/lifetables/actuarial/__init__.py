"""Actuarial life tables."""
