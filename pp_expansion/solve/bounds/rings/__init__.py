"""A compiled branch and bound over the open points of one stage's rings. It proves bounds."""
