"""What users hold after a call: its values, its text and its file."""
