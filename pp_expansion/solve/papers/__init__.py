"""Methods from the papers that work on the Pyomo model."""
