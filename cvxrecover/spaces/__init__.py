"""Inner products, orthonormal bases, and the reduction of snapshots to coordinates."""
