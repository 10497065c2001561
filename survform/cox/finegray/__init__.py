"""Fine and Gray's model for competing risks."""
