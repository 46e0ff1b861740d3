"""The command line, and many studies at once."""
