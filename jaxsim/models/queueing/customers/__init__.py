"""The simulator of individual customers, which runs any network."""
