"""RNA folding kinetics: the time to get from one secondary structure to another."""
