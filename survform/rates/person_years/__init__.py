"""Tables of events and person-time."""
