"""The snapshots in reduced coordinates, their sources and their splits."""
