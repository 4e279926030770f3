"""The observations that belong to a fitted model, and those of its second variable."""
