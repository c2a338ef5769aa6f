"""One method a file, and their registry."""
