"""The recovery methods, their validation and the fitted Recovery."""
