"""Standard errors of a pairwise estimate."""
