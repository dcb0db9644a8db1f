"""What a mesh misses of a law that has no closed form."""
