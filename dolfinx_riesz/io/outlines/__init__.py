"""From the outline of a plane region to a mesh: read it, repair it, project it and fill it."""
