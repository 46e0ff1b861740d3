"""The tables that this package adds to a net: their declaration, creation and checks."""
