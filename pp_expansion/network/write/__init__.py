"""From a Plan back to pandapower: the net of each stage, its check with runpp, and the result's tables.

`stages` builds and operates the nets. `validate` checks them, with the power flows of `cases` and the limits of
`limits`. `tables` and `costs` make the result's tables, and `undo` puts a plan into the user's net and takes it out.
"""
