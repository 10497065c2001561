"""Several states: their probabilities, Cox models of the transitions, and pseudo-values."""
