"""What the GPU compiler makes of the kernels. It needs no GPU."""
