"""Cox's model with a shared frailty."""
