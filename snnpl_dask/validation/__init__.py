"""Scores of predictions on values that they have not seen."""
