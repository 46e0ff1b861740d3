"""Replays a plan over a year of time steps, and plans until they all hold.

`replay` runs the steps, `limits` and `outages` say what breaks at them, and `screening` spares it most steps.
`planning` adds the steps that fail to the scenarios, and plans again.
"""
