"""Compiled radial power flow, and the local search built on it."""
