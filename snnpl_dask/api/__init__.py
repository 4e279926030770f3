"""The public functions: each checks its arguments, then delegates."""
