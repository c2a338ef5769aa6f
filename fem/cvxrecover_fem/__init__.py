"""Snapshots from finite elements: problems, the MPI farm and the paper's study."""

import lazy_loader

# The names of __init__.pyi are imported on first use, so that it loads without DOLFINx or MPI.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
