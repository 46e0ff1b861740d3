"""A master over whole feeders, which both proves and improves a plan. docs/feeders.md has the method."""
