"""From a formula and a data frame to validated arrays and a reusable design."""
