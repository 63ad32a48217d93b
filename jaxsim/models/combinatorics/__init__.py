"""Uniform partitions and Boltzmann samplers, on the diagram of partitions (Rovetta 2018)."""
