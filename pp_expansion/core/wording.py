"""Numbers as they read in a message."""


def money(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 100 or amount == 0 else f"{amount:.2f}"
