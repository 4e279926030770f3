"""From observations and options to a fitted model: set it up, estimate it, choose it and check it."""
