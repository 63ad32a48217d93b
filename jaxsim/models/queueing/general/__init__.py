"""Networks with classes, any laws, and blocking after service; and their exact routes."""
