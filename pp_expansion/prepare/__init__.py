"""Helps to set a study up: candidates, scenarios and safety margins."""
