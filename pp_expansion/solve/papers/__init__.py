"""Methods from the papers that work on the Pyomo model: Benders decomposition, and variable neighbourhood descent."""
