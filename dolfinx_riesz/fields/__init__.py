"""What every field can do."""
