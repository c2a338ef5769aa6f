"""The min-max problem with constraints, a penalty or a bound on the gain."""
