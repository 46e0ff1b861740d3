"""Outages in pandapower's terms.

`reading` adds a Security to a study, from the `circuits` that can fail and the `backup` that loads can have.
`restorations` checks a plan's restorations with runpp.
"""
