"""From a model file to a validated model."""
