"""Cone solvers through CVXPY, and the scaling that makes them independent of units."""
