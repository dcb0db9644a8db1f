"""The Matérn law and its walls."""
