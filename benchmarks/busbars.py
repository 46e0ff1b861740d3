"""Public grids cut down to their lowest voltage level, with load alone and an infeed at each busbar.

The growth, the voltage limits and all prices are assumed. Those of the candidates are the default catalogue's.
"""

import math
from dataclasses import replace

import networkx as nx
import pandapower as pp
from pandapower.toolbox import drop_buses, fuse_buses

import pp_expansion as ppe

SETPOINT_PU, MAX_VM_PU = 1.02, 1.1
EMERGENCY = ppe.NMinus1(max_loading_percent=110, min_vm_pu=0.92, max_steps=math.inf)


def fed_at_busbars(net, load_growth, min_vm_pu, loss_price_per_mwh=0, as_one_busbar=False, n_minus_1=False):
    """Return the study of this net. `as_one_busbar` joins the busbars, where they are those of one substation."""
    _replace_transformers_by_infeeds(net)
    if as_one_busbar:
        _join_busbars(net)
    for table in (net.sgen, net.storage):
        table["in_service"] = False
    net.bus["min_vm_pu"] = min_vm_pu
    net.bus["max_vm_pu"] = MAX_VM_PU
    horizon = ppe.Horizon([2027, 2032, 2037], 2042, 0.05, load_growth, loss_price_per_mwh=loss_price_per_mwh)
    if n_minus_1:
        horizon = replace(horizon, rules=ppe.Rules(n_minus_1=EMERGENCY))
        _move_loads_to_rings(net, horizon)
    ppe.generate_candidates(net, horizon)
    return net, horizon


def _replace_transformers_by_infeeds(net):
    busbars = set(net.trafo.query("in_service").lv_bus)
    for busbar in busbars:
        pp.create_ext_grid(net, busbar, vm_pu=SETPOINT_PU)
    is_above = net.bus.vn_kv > net.bus.vn_kv.min()
    drop_buses(net, net.bus.index[is_above])


def _join_busbars(net):
    kept, *others = net.ext_grid.bus
    if others:
        fuse_buses(net, kept, others)
        net.ext_grid = net.ext_grid.head(1)


def _move_loads_to_rings(net, horizon):
    """A spur's loads go to the bus at which it leaves its ring, so that all can need backup."""
    can_have_backup = ppe.can_be_backed_up(net, horizon, candidates=[])
    ways = nx.multi_source_dijkstra_path(pp.topology.create_nxgraph(net), set(net.load.bus[can_have_backup]))
    net.load["bus"] = net.load.bus.map(lambda bus: ways[bus][0])
    net.load["needs_backup"] = True
