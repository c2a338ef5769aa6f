"""Users' files, one format a module."""
