"""Case-cohort studies."""
