"""One module per subject. Each has `run()`, which yields `Figure`s."""
