"""A bound at any size, from classes of the load that an edge may carry. See docs/load-classes.md."""
