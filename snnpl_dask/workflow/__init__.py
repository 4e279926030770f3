"""The whole analysis from one file: checked first, resumable, and recorded."""
