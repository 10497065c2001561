"""Checks of a Cox model."""
