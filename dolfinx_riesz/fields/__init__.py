"""What every field can do, and fields made from fields."""
