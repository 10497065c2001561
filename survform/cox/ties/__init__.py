"""The partial likelihood under each rule for tied event times."""
