"""Additive hazards: Aalen's effects that change with time, and Lin and Ying's constant ones."""
