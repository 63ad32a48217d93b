"""The time that one customer spends in a queue, or in the network."""
