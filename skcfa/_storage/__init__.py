"""A Model to plain data and back: one migration a file."""
