"""The log-rank family of tests, and Gray's."""
