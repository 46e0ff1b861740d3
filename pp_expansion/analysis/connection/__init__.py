"""Where a new plant or depot can be connected, and what that costs.

`options` leads. `request` describes what is asked for, and the cable from its site to a bus. Where a bus lacks room,
`reinforcing` prices a firm connection, and `flexible` one that is turned down instead.
"""
