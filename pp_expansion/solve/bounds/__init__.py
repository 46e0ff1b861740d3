"""The routes to a proven bound."""
