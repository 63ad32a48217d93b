"""Key streams, and draws from discrete, continuous and phase-type laws."""
