"""Block kernels that run a whole horizon in one launch on a GPU, with one lane to a thread."""
