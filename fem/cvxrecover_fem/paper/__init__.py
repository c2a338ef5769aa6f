"""The checkerboard at work: a short demonstration, and the whole study of the paper."""
