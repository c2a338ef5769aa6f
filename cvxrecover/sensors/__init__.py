"""Sensors as linear functionals, and their noise."""
