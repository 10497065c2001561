"""Dose-response curves, interaction, attributable fractions and pooling, for any fit."""
