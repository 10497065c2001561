"""The estimators of Kaplan and Meier, Aalen and Johansen, and Turnbull."""
