"""What every model shares: fitting, tests, confidence intervals, summaries and selection."""
