"""Questions put to a finished plan."""
