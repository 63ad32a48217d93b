"""What every other package shares: models, samplers, metrics and errors."""
