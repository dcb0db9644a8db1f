"""A reader for each mesh format. All run in one process and return a `RawMesh`."""
