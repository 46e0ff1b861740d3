"""The one evaluator: the AC power flow of a plan, its controls and its limits."""
