"""Networks whose figures have a closed form."""
