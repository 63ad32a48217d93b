"""Sample files and run folders."""
