"""A bound with outages for grids of any size, from what must cross the border of each region; see docs/methods.md."""
