"""The distributions of survival times."""
