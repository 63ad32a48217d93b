"""Load sharing between many identical nodes."""
