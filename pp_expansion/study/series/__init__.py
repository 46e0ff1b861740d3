"""Replays a plan over a year of time steps, and plans until they all hold."""
