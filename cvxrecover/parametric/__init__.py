"""Parametric systems, their reduced model and the worst-case search."""
