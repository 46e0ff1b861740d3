"""A planned study as it stands in a later year, for `Result.advance`.

From the `past` of a plan, `assets` makes the net of that year, `horizon` its demand and the rest of the horizon, and
`offers` the candidates that are left. `obstacles` checks that the new study can still carry out the plan.
"""
