"""The planning problem and its plans as arrays, free of pandapower and of Pyomo."""
