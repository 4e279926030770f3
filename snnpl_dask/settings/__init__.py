"""The options of each job. Importing them loads nothing numerical, so `--help` is quick."""
