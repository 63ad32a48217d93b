"""Building and sampling closed networks."""
