"""What held-out errors say of new states, and which readings are unusual."""
