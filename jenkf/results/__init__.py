"""What users hold and read."""
