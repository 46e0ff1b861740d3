"""From a net and a horizon to a Result, with its explanations."""
