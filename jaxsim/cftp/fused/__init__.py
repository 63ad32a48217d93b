"""Block kernels that run a whole horizon in one launch on a GPU, with one lane to a thread."""

from jaxsim.cftp.kernel import BlockKernel


def fused(kernel: BlockKernel) -> BlockKernel:
    """The fused form of a kernel that is `fusable`."""
    from jaxsim.cftp.fused.kernel import FusedKernel  # Pallas is slow to import

    return FusedKernel(**vars(kernel))
