"""Functionals, their noise and their placement."""
