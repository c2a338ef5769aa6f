"""Inner products, orthonormal bases, meshes and the layout of a snapshot."""
