"""What is subtracted from a log-likelihood: the one `Penalty`, and its kinds."""
