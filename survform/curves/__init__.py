"""Kaplan-Meier, Turnbull, cumulative incidence and the log-rank family."""
