"""Turns a JAX function of one lane into LLVM code for a vector of lanes, or a GPU's thread."""
