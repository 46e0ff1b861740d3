"""Where a new plant or depot can be connected, and what that costs."""
