"""Meshes, grids, the layout of a snapshot on them, and assembly."""
