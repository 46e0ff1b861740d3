"""From a net and a horizon to a Result, with its explanations.

`planning` and `checking` have the public functions. A plan goes from `solving` to the `judge`, which runs it in
pandapower and makes the `Result`. Where there is no plan, `diagnosis` writes the error. A Result's data is its
`record`; `summary` prints that, and `reasons`, `hosting`, `waiting` and `advancing` answer the questions to it.
"""
