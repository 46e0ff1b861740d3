"""From a Decision back to pandapower nets, checked with runpp."""
