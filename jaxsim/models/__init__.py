"""The models, one family to a module or folder."""
