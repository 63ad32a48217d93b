"""Building and sampling open networks."""
