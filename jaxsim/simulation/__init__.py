"""Forward simulation: kernels, scheduling and intervals."""
