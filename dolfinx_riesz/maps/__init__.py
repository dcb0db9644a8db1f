"""Linear maps on blocks. They check no arguments and know no Function."""
