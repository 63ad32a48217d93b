"""Queues in a row or a ring that hold or block, as counters of the work done at each stage."""
