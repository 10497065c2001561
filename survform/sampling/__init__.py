"""Matched sets, nested case-control and case-cohort studies."""
