"""A bound with outages for grids of any size, from the capacity of cut sets.

The *cut set* of a region is the set of edges with one end in it. However the grid is switched, what the region needs
must cross its cut set, also with one circuit of that out. This gives linear inequalities on the variants, the *cuts*,
which every valid plan keeps. Voltage drops and radial operation are ignored, which only lowers the bound.

    cut_sets  what must be carried, the weakest cut sets by maximum flows, and their cuts
    proof     the cutting-plane loop, which buys the cheapest variants that keep all cuts and adds a bound on losses
"""
