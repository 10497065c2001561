"""How well predictions agree with outcomes: an outcome and a score in, a table out."""
