"""Many samples: chunks over cores, and the files they are written to."""
