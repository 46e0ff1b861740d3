"""Numbers as they read in a message."""

NOT_USED = "Not used: "
"""How a note starts that says what a plan was not allowed to use."""
DISAGREES = "The planner's own power flow and pandapower disagree"
"""So starts the note that says where."""
NOT_THINNED = "Not thinned: "
"""So starts the note on a plan that may hold needless jobs."""
TO_REPEAT = "To get this plan again"
"""So starts the note on a run that the clock or Ctrl-C has ended."""
HOLDS_IN_SERIES = "The limits hold at all "
"""Starts the note of a plan that was made for a series."""
NOT_REACHED = "Not examined: the time limit came first."
SECURITY = "Security of supply"
"""So starts the note on its price."""


def money(amount: float, currency: str | None = None) -> str:
    figure = f"{amount:,.0f}" if abs(amount) >= 100 or amount == 0 else f"{amount:z.2f}"
    return f"{figure} {currency}" if currency else figure


def with_unit(title: str, unit: str | None) -> str:
    """Return the title of a column or an axis."""
    return f"{title} [{unit}]" if unit else title
