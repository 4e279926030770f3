"""Draws of a standard Gaussian field, the same whichever tile or worker asks for them."""
