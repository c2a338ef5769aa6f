"""The min-max problem on plain arrays, one solver a file."""
