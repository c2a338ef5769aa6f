"""Choosing sensors among candidates, for the error of the recovery itself."""
