"""Textbook generators, and a test that tells them apart. No sampler uses them."""

from jaxsim.variates.classic.congruential import (
    DRAND48,
    MINSTD,
    RANDU,
    BlumBlumShub,
    LinearCongruential,
)
from jaxsim.variates.classic.uniformity import Uniformity, engine_uniforms, uniformity

__all__ = [
    "DRAND48",
    "MINSTD",
    "RANDU",
    "BlumBlumShub",
    "LinearCongruential",
    "Uniformity",
    "engine_uniforms",
    "uniformity",
]
