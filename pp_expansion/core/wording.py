"""Wording that several layers share: the openings by which notes are recognised, and amounts with their units."""

NOT_USED = "Not used: "
"""Starts a note on what a plan was not allowed to use."""
DISAGREES = "The planner's own power flow and pandapower disagree"
"""Starts the note on where the two power flows differ."""
NOT_THINNED = "Not thinned: "
"""Starts the note on a plan that may hold needless jobs."""
TO_REPEAT = "To get this plan again"
"""Starts the note on a run that the clock or Ctrl-C has ended."""
HOLDS_IN_SERIES = "The limits hold at all "
"""Starts the note of a plan that was made for a series."""
NOT_REACHED = "Not examined: the time limit came first."
"""Stands in place of an answer for which there was no time."""
SECURITY = "Security of supply"
"""Starts the note on what security of supply costs."""


def money(amount: float, currency: str | None = None) -> str:
    """Format an amount in whole units, or with two decimals if it is below 100 and not 0."""
    figure = f"{amount:,.0f}" if abs(amount) >= 100 or amount == 0 else f"{amount:z.2f}"
    return f"{figure} {currency}" if currency else figure


def with_unit(title: str, unit: str | None) -> str:
    """Return the title of a column or an axis."""
    return f"{title} [{unit}]" if unit else title
