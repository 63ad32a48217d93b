"""Phase-type laws: their forms, the search for the cheapest, and the model."""
