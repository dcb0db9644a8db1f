"""Fields made from fields: rescaled, summed, conditioned, or coupled across meshes."""
