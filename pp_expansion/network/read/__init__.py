"""From a pandapower net and a horizon to a Problem."""
