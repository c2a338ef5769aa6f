"""Snapshots from finite elements: problems, the MPI farm and the paper's study."""
