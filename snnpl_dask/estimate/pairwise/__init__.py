"""The pairwise likelihood, evaluated on a condensed table or on the pairs themselves."""
