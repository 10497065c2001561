"""Actuarial life tables and GSK linear models."""
