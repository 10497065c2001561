"""What every model shares: fitting, tests, limits, summaries and selection."""
