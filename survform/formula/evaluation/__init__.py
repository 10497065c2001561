"""The values of terms and responses, and what a formula learns from the data."""
