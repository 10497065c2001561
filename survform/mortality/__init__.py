"""A population's mortality: rate tables, people's paths through them, and its term in a likelihood."""
