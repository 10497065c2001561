"""Covariates that change at every event time: tt() and since()."""
