"""Inverse-probability weights, for treatment and for censoring."""
