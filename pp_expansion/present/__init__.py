"""A result as pictures, reports and a folder."""
