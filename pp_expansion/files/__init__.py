"""Study folders and the files in them."""
