"""Rebuild a whole field from a few sensor readings, with a certified worst-case error."""

import lazy_loader

# The names of __init__.pyi are imported on first use, so that predicting starts fast.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
