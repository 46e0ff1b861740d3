"""A study of the size and make-up of the VND paper's 182 buses, whose data is not printed.

From the paper: three stages of three years; one substation and two sites; 44 lines and 163 routes; 135 buses with
load at first; and the sizes of substations, generators and storage. From pandapower's mv_oberrhein: 178 buses, 181
routes with their lengths, and the relative size of 147 loads. Conductors, scenarios and prices per MW are those of
networks/all_assets24. ALL ELSE IS ASSUMED, and marked so below. Its costs are not comparable with the paper's.
"""

import dataclasses
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn

import pp_expansion as ppe

YEARS, LOADED_BUSES = (2027, 2030, 2033), (135, 160, 178)
N_LINES, N_ROUTES = 44, 163
# Assumed:
LOAD_SHARES, POWER_FACTOR = (0.3, 0.33, 0.36), 0.95
"""Of mv_oberrhein's rated loads, by stage."""
DETOUR, LEAST_HOPS = 1.3, 12
"""A further route is so much longer than a straight line, and joins buses that are so many lines apart."""
PRICE_PER_KM = {"type 1": 25e3, "type 2": 35e3}
KM_PER_DEGREE = np.array([74.0, 111.0])


def routes():
    """Return a graph with lengths and loads, and the buses of the three substations, the existing one first."""
    public, graph = pn.mv_oberrhein(), nx.Graph()
    for line in public.line.itertuples():
        graph.add_edge(line.from_bus, line.to_bus, km=line.length_km)
    places = {bus: json.loads(public.bus.geo[bus])["coordinates"] * KM_PER_DEGREE for bus in graph}
    stations = public.trafo.lv_bus.tolist()

    def km(one, other):
        return DETOUR * float(np.linalg.norm(places[one] - places[other]))

    # Assumed: a third site where the other two are farthest, and three more loads at the remotest buses.
    for number in range(4):
        distances = nx.multi_source_dijkstra_path_length(graph, set(stations), weight="km")
        new, remote = 1000 + number, sorted(distances, key=distances.get)[-1 - 10 * number]
        places[new] = places[remote] + 0.3
        for other in sorted(graph, key=lambda bus: km(new, bus))[: 2 if number else 3]:
            graph.add_edge(new, other, km=km(new, other))
        stations += [new] * (number == 0)
    for one, other in sorted(nx.non_edges(graph), key=lambda pair: (km(*pair), sorted(pair))):
        if len(graph.edges) < N_LINES + N_ROUTES and nx.shortest_path_length(graph, one, other) >= LEAST_HOPS:
            graph.add_edge(one, other, km=km(one, other))
    loads = public.load.groupby("bus").p_mw.sum()
    for bus in graph:  # assumed: the median load where there is none
        graph.add_node(bus, p_mw=loads.get(bus, loads.median()), place=tuple(places[bus]))
    return graph, stations


def grid182():
    like, horizon = ppe.read_study(Path(__file__).parents[1] / "networks" / "all_assets24")
    (graph, stations), net = routes(), pp.create_empty_network("182 buses")
    net.std_types = like.std_types
    for bus, place in graph.nodes(data="place"):
        pp.create_bus(net, 20.0, index=bus, geodata=place, min_vm_pu=0.95, max_vm_pu=1.05)
    high = pp.create_bus(net, 110.0, geodata=graph.nodes[stations[0]]["place"])
    pp.create_ext_grid(net, high, vm_pu=1.04, min_p_mw=0)
    pp.create_transformer(net, high, stations[0], like.trafo.std_type[0])

    # Assumed: today's lines, and the first loads, are those nearest to the existing substation.
    paths = nx.single_source_dijkstra_path(graph, stations[0], weight="km")
    nearest = sorted(paths, key=lambda bus: nx.path_weight(graph, paths[bus], "km"))
    existing = [tuple(paths[bus][-2:]) for bus in nearest[1 : N_LINES + 1]]
    for ends in existing:
        line = pp.create_line(net, *ends, graph.edges[ends]["km"], "type 1", switchable=True)
        ppe.create_candidate_line_upgrade(
            net, line, "type 2", PRICE_PER_KM["type 2"] * graph.edges[ends]["km"]
        )
    starts, ends, kms = zip(*nx.restricted_view(graph, [], existing).edges(data="km"), strict=True)
    for std_type, price in PRICE_PER_KM.items():
        ppe.create_candidate_lines(net, starts, ends, kms, std_type, price * np.array(kms))
    buses = [bus for bus in nearest if bus not in stations]
    rated = np.array([graph.nodes[bus]["p_mw"] for bus in buses])
    loads = pp.create_loads(net, buses, 0.0)
    for year, count, share in zip(YEARS, LOADED_BUSES, LOAD_SHARES, strict=True):
        p_mw = share * rated[:count]
        ppe.set_forecast(net, "load", loads[:count], year, p_mw, p_mw * np.tan(np.arccos(POWER_FACTOR)))

    offer_substations(net, stations, high)
    offer_devices(net, buses[: LOADED_BUSES[0]])
    return net, dataclasses.replace(horizon, years=YEARS, end_year=2036, max_sites={"capacitor": 3})


def offer_substations(net, stations, high):
    """The prices are assumed."""
    ppe.create_candidate_trafo(net, high, stations[0], "25 MVA 110/20 kV", 1.2e6, replaces=0)
    for bus in stations[1:]:
        ppe.create_candidate_substations(net, bus, [15.0, 17.0], [0.9e6, 1.0e6], vm_pu=1.04, min_p_mw=0)


def offer_devices(net, buses):
    """The sites, and the number of each kind, are assumed: every tenth bus with load, dealt out in turn."""
    wind, pv, fuelled, storage, chargers, capacitors, meters = (buses[4::9][kind::7] for kind in range(7))
    free_q = {"min_power_factor": 0.95}
    ppe.create_candidate_dgs(net, wind, 0.91, 0.91 * 1.6e6, "wind", maintenance_per_year=27_300, **free_q)
    ppe.create_candidate_dgs(net, pv, 1.0, 937_500, "pv", maintenance_per_year=12_500, **free_q)
    ppe.create_candidate_dgs(
        net, fuelled, 0.8, 600e3, "dispatchable", sn_mva=0.8, cost_per_mwh=80, co2_t_per_mwh=0.55
    )
    ppe.create_candidate_storages(net, storage, 0.5, 2.0, 686e3)
    ppe.set_ev_demand(net, YEARS, [0.4, 0.6, 0.8])
    ppe.create_candidate_evcss(net, chargers, 0.15, 75e3, max_units=4, site_cost=50e3)
    ppe.create_candidate_capacitors(net, capacitors, 0.3, 900.0, max_units=4, site_cost=1000.0)
    ppe.create_candidate_demand_responses(net, meters, 0.4, 2000.0)
    ppe.create_candidate_regulators(net, net.line.index[-2:], 8000.0)
