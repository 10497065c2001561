"""Cox's proportional hazards model and its relatives."""
