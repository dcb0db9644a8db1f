"""Laws, and what every field can do."""
