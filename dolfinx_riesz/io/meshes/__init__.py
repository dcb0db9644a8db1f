"""From a mesh file to a partitioned mesh: parse it, repair it, check it and distribute it."""
