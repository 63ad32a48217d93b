"""The one description of a network, and the parser that makes it."""
