"""Pictures of data, models and scores."""
