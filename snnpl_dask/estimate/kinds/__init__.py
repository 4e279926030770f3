"""The problems of observations that are not exact values in one slice."""
