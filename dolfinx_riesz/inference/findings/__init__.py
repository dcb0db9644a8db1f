"""What a fit reports about its maximum."""
