"""Small random nets and their horizons, with every feature that the master over feeders takes."""

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from grids import THICK, THIN, empty_net
from meshes import THREE_WINDING, add_characteristic, q_of_u
from pandapower.control import DiscreteTapControl

import pp_expansion as ppe

MEDIUM, OVERHEAD = "NA2XS2Y 1x150 RM/25 12/20 kV", "48-AL1/8-ST1A 20.0"
STATION = "0.25 MVA 20/0.4 kV"
YEARS = [2030, 2032, 2034]
WIDE_RISE = 20
"""Percent, until a plan shows what binds."""

SHARES = {
    "two infeeds": 0.35,
    "transformers": 0.5,
    "off-nominal tap": 0.3,
    "oltc": 0.35,
    "tap controller": 0.15,
    "supply cable": 0.15,
    "busbar coupler": 0.3,
    "lv grid": 0.25,
    "regulated lv grid": 0.3,
    "long cables": 0.3,
    "stubs": 0.5,
    "fixed lines": 0.6,
    "bus without load": 0.35,
    "later load": 0.3,
    "shunt": 0.25,
    "generation": 0.45,
    "fixed cos phi": 0.2,
    "q(u)": 0.15,
    "voltage rise": 0.5,
    "scenarios": 0.3,
    "many scenarios": 0.15,
    "scenario voltages": 0.25,
    "scenario limits": 0.25,
    "controllable setpoint": 0.12,
    "loss price": 0.55,
    "energy price": 0.25,
    "co2 price": 0.1,
    "first years only": 0.15,
    "switching cost": 0.4,
    "lifetimes": 0.25,
    "must build": 0.15,
    "earliest year": 0.25,
    "budget": 0.2,
    "exclusive group": 0.2,
    "simultaneity": 0.25,
}
"""Of the studies that draw each feature."""
OFFERS = [
    "replacing upgrade",
    "adding upgrade",
    "job",
    "new route",
    "switch",
    "regulator",
    "end of life",
    "replacing transformer",
    "adding transformer",
    "tap reset",
    "new station",
    "cos phi offer",
    "q(u) offer",
]
"""Each study draws three, or enumeration would take too long."""
NEEDS = {
    "transformers": {
        "off-nominal tap",
        "oltc",
        "tap controller",
        "tap reset",
        "replacing transformer",
        "adding transformer",
    },
    "two infeeds": {"busbar coupler"},
    "lv grid": {"regulated lv grid", "new station"},
    "generation": {"fixed cos phi", "q(u)", "voltage rise", "cos phi offer", "q(u) offer"},
}
"""The features that can do nothing without another."""
UNUSUAL = {
    "closed ring": set(),
    "ring to open": set(),
    "infeeds in parallel": {"two infeeds", "busbar coupler"},
    "bus switch": {"two infeeds", "transformers"},
    "gen": set(),
    "gen with limits": set(),
    "loads that follow the voltage": set(),
    "tap table": {"transformers"},
    "three windings": {"transformers"},
    "impedance by direction": set(),
    "capacitors": set(),
    "generators to build": {"energy price"},
    "storage": {"generation"},
    "curtailment": {"generation", "voltage rise"},
    "flexible load": set(),
}
"""What needs a stand-in, each with the features that it brings along."""
FIRST_UNUSUAL = 1000
"""From this seed on, a study has the next of those in turn, and maybe another."""
FIRST_DIMMED = 2000
"""From this one on, it has a flexible load among customers with simultaneity."""


def features_of(seed):
    random = np.random.default_rng(seed)
    drawn = {name for name, share in SHARES.items() if random.random() < share}
    if seed >= FIRST_DIMMED:
        drawn |= {"simultaneity", "flexible load"}
    elif seed >= FIRST_UNUSUAL:
        names = list(UNUSUAL)
        unusual = {names[seed % len(names)], *random.choice(names, random.integers(2)).tolist()}
        drawn = (drawn - {"simultaneity"}).union(unusual, *(UNUSUAL[name] for name in unusual))
    impossible = set().union(*(dependent for name, dependent in NEEDS.items() if name not in drawn))
    offers = [name for name in OFFERS if name not in impossible]
    return (drawn - impossible) | set(
        random.choice(offers, 2 if seed >= FIRST_UNUSUAL else 3, replace=False).tolist()
    )


class RandomNet:
    """A 20 kV grid with these features. Its limits are still the usual ones."""

    def __init__(self, features, random):
        self.features, self.random, self.net = features, random, empty_net()
        self.years = YEARS[: random.integers(1, 4)]
        self.busbars = [self.add_infeed() for _ in range(1 + ("two infeeds" in features))]
        self.stations = pp.create_buses(self.net, random.integers(5, 8), 20.0).tolist()
        self.add_lines()
        self.add_loads()
        if "generation" in features:
            self.add_generation()
        if "lv grid" in features:
            self.add_lv_grid()
        if "simultaneity" in features:
            self.net.load["simultaneity_group"] = random.choice(["homes", "chargers", ""], len(self.net.load))
            self.net.load["customers"] = random.integers(1, 4, len(self.net.load))
        self.close_loops()
        self.add_unusual_elements()
        self.add_devices()
        self.offer_lines()
        self.offer_transformers()
        self.restrict_offers()

    def price(self):
        return 10 ** self.random.uniform(3.5, 5.5)

    def pick(self, items):
        return items[self.random.integers(len(items))]

    def length_km(self):
        return self.random.uniform(1, 16 if "long cables" in self.features else 5)

    def add_infeed(self):
        net, random, features = self.net, self.random, self.features
        busbar = source = pp.create_bus(net, 20.0)
        if "transformers" in features:
            source = pp.create_bus(net, 110.0)
            small = net.std_types["trafo"]["25 MVA 110/20 kV"] | {"sn_mva": 10, "vk_percent": 9}
            pp.create_std_type(net, small, "10 MVA", "trafo")
            tap_pos = self.pick([-2, -1, 1]) if "off-nominal tap" in features else 0
            has_oltc = "oltc" in features and random.random() < 0.6
            trafo = pp.create_transformer(net, source, busbar, "10 MVA", tap_pos=tap_pos, oltc=has_oltc)
            if "tap controller" in features and not features & {"oltc", "tap reset", "adding transformer"}:
                DiscreteTapControl(net, trafo, 1.0, 1.025)
        if "supply cable" in features:
            start, busbar = busbar, pp.create_bus(net, 20.0)
            pp.create_line(net, start, busbar, random.uniform(0.5, 3), THICK, parallel=2)
        is_free = "controllable setpoint" in features
        pp.create_ext_grid(net, source, vm_pu=random.uniform(1, 1.03), controllable=is_free)
        return busbar

    def add_lines(self):
        """A tree from each busbar, and then ties. With a new route there are up to three rings."""
        net, random = self.net, self.random
        self.graph = nx.empty_graph(self.busbars)
        for number, station in enumerate(self.stations):
            is_first = number < len(self.busbars)
            above = self.busbars[number] if is_first else self.pick(list(self.graph)[-4:])
            self.graph.add_edge(above, station)
        starts, ends = random.permuted(np.array(self.graph.edges), axis=1).T
        types = random.choice([THIN, THIN, OVERHEAD], len(starts))
        for start, end, std_type in zip(starts, ends, types, strict=True):
            is_fixed = "fixed lines" in self.features and random.random() < 0.5
            pp.create_line(net, start, end, self.length_km(), std_type, switchable=not is_fixed)
        self.tree = net.line.index.tolist()
        for _ in range(random.integers(1, 3)):
            start, end = self.free_route()
            hangs_on = "stubs" in self.features
            tie = pp.create_line(
                net, start, end, self.length_km(), THIN, in_service=hangs_on, switchable=True
            )
            if hangs_on:
                pp.create_switch(net, self.pick([start, end]), tie, "l", closed=False)
        if "busbar coupler" in self.features:
            coupler = pp.create_line(net, *self.busbars, self.length_km(), THICK)
            pp.create_switch(net, self.busbars[0], coupler, "l", closed=False)

    def free_route(self):
        routes = [ends for ends in nx.non_edges(self.graph) if not set(ends) <= set(self.busbars)]
        route = self.pick(sorted(routes))
        self.graph.add_edge(*route)
        return route

    def add_loads(self):
        net, random, features = self.net, self.random, self.features
        loaded = random.permutation(self.stations)[2 * ("bus without load" in features) :]
        if random.random() < 0.3:
            loaded = np.append(loaded, self.busbars[0])
        p_mw = random.uniform(0.2, 2.2, len(loaded))
        pp.create_loads(net, loaded, p_mw, p_mw * random.uniform(-0.1, 0.5, len(loaded)))
        if "later load" in features and len(self.years) > 1:
            ppe.set_forecast(net, "load", 0, self.years[-1], 1.5 * p_mw[0], 0.3 * p_mw[0])
            net.load.loc[0, ["p_mw", "q_mvar"]] = 0.0
        if "shunt" in features:
            bus = self.pick(self.busbars + self.stations)
            pp.create_shunt(net, bus, q_mvar=random.uniform(-1.5, 0.7), p_mw=random.uniform(0, 0.05))

    def add_lv_grid(self):
        net, random = self.net, self.random
        buses = pp.create_buses(net, 3, 0.4)
        tap_pos = random.integers(-1, 2)
        has_oltc = "regulated lv grid" in self.features
        pp.create_transformer(
            net, self.pick(self.stations), buses[0], STATION, tap_pos=tap_pos, oltc=has_oltc
        )
        starts = [buses[0], self.pick(buses[:2])]
        pp.create_lines(net, starts, buses[1:], random.uniform(0.03, 0.15, 2), "NAYY 4x50 SE")
        pp.create_loads(net, buses[1:], random.uniform(0.01, 0.045, 2), 0.005)
        if "generation" in self.features:
            pp.create_sgen(net, buses[1], random.uniform(0.01, 0.06))
        if "new station" in self.features:
            net.line.loc[net.line.index[-1], "switchable"] = True
            ppe.create_candidate_station(
                net, self.pick(self.stations), buses[2], STATION, THIN, 0.3, self.price() / 10
            )

    def add_generation(self):
        net, random, features = self.net, self.random, self.features
        p_mw = random.uniform(1.5, 6, 2)
        q_mvar = -0.3 * p_mw * ("fixed cos phi" in features)
        pp.create_sgens(net, random.choice(self.stations, 2), p_mw, q_mvar, sn_mva=1.1 * p_mw)
        if "q(u)" in features:
            q_of_u(net, [1])
        if "cos phi offer" in features:
            ppe.create_candidate_inverters(net, [0], self.price() / 10)
        if "q(u) offer" in features:
            ppe.create_candidate_inverters(net, [0], self.price() / 10, control="q(u)", power_factor=0.9)

    def close_loops(self):
        net, features = self.net, self.features
        if features & {"closed ring", "ring to open"}:
            route = self.free_route()
            on_ring = nx.Graph(zip(net.line.from_bus[self.tree], net.line.to_bus[self.tree], strict=True))
            on_ring.add_edges_from((bus, "above") for bus in self.busbars)
            buses = nx.shortest_path(on_ring, *route)
            is_on_ring = (
                net.line.from_bus.isin(buses) & net.line.to_bus.isin(buses) & net.line.index.isin(self.tree)
            )
            net.line.loc[is_on_ring, "switchable"] &= "ring to open" in features
            pp.create_line(net, *route, self.length_km(), OVERHEAD, switchable="ring to open" in features)
        if "infeeds in parallel" in features:
            pp.create_line(net, *self.busbars, self.length_km(), THICK, switchable=False)
        if "bus switch" in features:
            pp.create_switch(net, *self.busbars, "b", closed=False, switchable=True)

    def add_unusual_elements(self):
        net, random, features = self.net, self.random, self.features
        if features & {"gen", "gen with limits"}:
            limits = {"min_q_mvar": -0.5, "max_q_mvar": 0.8} if "gen with limits" in features else {}
            pp.create_gen(
                net, self.pick(self.stations), random.uniform(0, 3), random.uniform(0.99, 1.02), **limits
            )
            pp.set_user_pf_options(net, enforce_q_lims=bool(limits))
        if "loads that follow the voltage" in features:
            bus = pp.create_bus(net, 20.0)
            pp.create_line(net, self.pick(self.stations), bus, self.length_km(), THIN)
            shares = {
                f"const_{kind}_{power}_percent": random.uniform(0, 50) for kind in "zi" for power in "pq"
            }
            pp.create_load(net, bus, random.uniform(1, 3), 0.8, **shares)
        if "tap table" in features:
            add_characteristic(net, "trafo", 0, random)
        if "three windings" in features:
            middle, low = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0)
            pp.create_transformer3w(net, net.trafo.hv_bus[0], middle, low, THREE_WINDING)
            net.trafo3w["shift_mv_degree"] = net.trafo.shift_degree[0]
            pp.create_loads(net, [middle, low], random.uniform(1, 8, 2), 0.5)
            pp.create_line(
                net, middle, self.pick(self.stations), 2.0, THIN, in_service=False, switchable=True
            )
        if "impedance by direction" in features:
            bus = pp.create_bus(net, 20.0)
            pp.create_impedance(
                net, self.pick(self.stations), bus, 0.02, 0.05, 10, rtf_pu=0.025, xtf_pu=0.055
            )
            pp.create_load(net, bus, random.uniform(0.3, 1.5), 0.2)

    def add_devices(self):
        net, features = self.net, self.features
        if "capacitors" in features:
            ppe.create_candidate_capacitor(
                net, self.pick(self.stations), 0.4, self.price() / 30, max_units=2, site_cost=500.0
            )
        if "generators to build" in features:
            ppe.create_candidate_dg(
                net, self.pick(self.stations), 0.5, self.price(), "dispatchable", max_units=2, cost_per_mwh=30.0,
                min_power_factor=0.9,
            )  # fmt: skip
        if "storage" in features:
            ppe.create_candidate_storage(net, self.pick(self.stations), 0.8, 4.0, self.price() / 10)
        if "curtailment" in features:
            net.sgen["controllable"], net.sgen["min_p_mw"] = (
                [True, False, *[False] * (len(net.sgen) - 2)],
                0.5,
            )
            net.sgen["curtailment_price_per_mwh"] = 10.0
        if "flexible load" in features:
            net.load.loc[1, ["flexibility_price_per_mwh", "min_p_mw"]] = 60.0, net.load.p_mw[1] / 2

    def offer_lines(self):
        net, features = self.net, self.features
        lines = self.random.permutation(self.tree).tolist()
        ppe.create_candidate_line_upgrade(net, self.tree[0], THICK, self.price())
        if "replacing upgrade" in features:
            ppe.create_candidate_line_upgrade(net, self.pick(lines), MEDIUM, self.price())
        if "adding upgrade" in features:
            ppe.create_candidate_line_upgrade(net, self.pick(lines), THIN, self.price(), mode="add")
        if "end of life" in features:
            net.line.loc[lines[0], "end_of_life_year"] = self.years[-1] + 1
            ppe.create_candidate_line_upgrade(net, lines[0], MEDIUM, self.price())
        if "new route" in features:
            route, length_km, price = self.free_route(), self.length_km(), self.price()
            ppe.create_candidate_line(net, *route, length_km, THIN, price)
            ppe.create_candidate_line(net, *route, length_km, THICK, 1.4 * price)
        if "switch" in features:
            net.line.loc[lines[1], "switchable"] = False
            ppe.create_candidate_switch(net, lines[1], self.price() / 10, side=self.pick(["from", "to"]))
        if "regulator" in features:
            side = self.pick(["from", "to"])
            ppe.create_candidate_regulator(net, lines[2], self.price(), 5.0, side=side, steps=4)
        if "job" in features:
            self.offer_job()

    def offer_job(self):
        """Up to three lines with no other offer, if possible at one bus, in two sizes."""
        net = self.net
        ends = net.line.loc[self.tree, ["from_bus", "to_bus"]].drop(net.candidate_line.line.dropna())
        busiest = ends.stack().mode()[0]
        lines = ends.eq(busiest).any(axis=1).sort_values(ascending=False, kind="stable").index[:3]
        price = self.price() / 2
        ppe.create_candidate_line_upgrades(net, lines, MEDIUM, price, job="street")
        ppe.create_candidate_line_upgrades(net, lines, THICK, 1.3 * price, job="street, thick")

    def offer_transformers(self):
        net, features = self.net, self.features
        if "transformers" not in features:
            return
        buses = net.trafo.hv_bus[0], net.trafo.lv_bus[0]
        if "replacing transformer" in features:
            has_oltc = "oltc" in features
            ppe.create_candidate_trafo(net, *buses, "25 MVA 110/20 kV", self.price(), 0, oltc=has_oltc)
        if "adding transformer" in features:
            ppe.create_candidate_trafo(net, *buses, "10 MVA", self.price(), oltc=bool(net.trafo.oltc[0]))
        if "tap reset" in features and not net.trafo.oltc[0]:
            ppe.create_candidate_tap(net, 0, self.pick([-3, 2]), self.price() / 10)

    def restrict_offers(self):
        offers, features = self.net.candidate_line, self.features
        rows = self.random.permutation(offers.index[offers.job.isna()])
        if "lifetimes" in features:
            offers["lifetime_years"], offers["maintenance_per_year"] = 40.0, 0.01 * offers.cost
        if "must build" in features:
            offers.loc[rows[0], "must_build"] = True
        if "earliest year" in features:
            offers.loc[rows[-1], "earliest_year"] = self.years[-1]
        if "exclusive group" in features:
            offers.loc[rows[:2], "group"] = "one of them"

    def scenarios(self):
        random, features = self.random, self.features
        rows = [(self.pick([0, 500, 2000]), 1.0, 0.0)]
        if "generation" in features:
            rows.append((self.pick([0, 800]), 0.2, 1.0))
        for _ in range(5 if "many scenarios" in features else 2 * ("scenarios" in features)):
            rows.append((random.uniform(200, 1000), random.uniform(0.2, 0.95), random.uniform(0, 0.8)))
        table = pd.DataFrame(rows, columns=["hours", "load", "sgen"])
        if not table.hours.any():
            table["hours"] = 1000
        table["price"] = random.uniform(0.5, 1.5, len(table))
        if "scenario voltages" in features:
            table["source_vm_pu"] = random.uniform(0.99, 1.04, len(table))
        return table

    def horizon(self):
        random, features = self.random, self.features
        rise = WIDE_RISE if "voltage rise" in features else None
        # The second curve is not monotone.
        factors = (
            {"homes": 0.3, "chargers": {2: 0.6, 4: 0.7, 9: 0.35}} if "simultaneity" in features else None
        )
        return ppe.Horizon(
            self.years,
            self.years[-1] + 2,
            0.05,
            load_growth=random.uniform(0, 0.08),
            sgen_growth=random.uniform(0, 0.05),
            scenarios=self.scenarios(),
            loss_price_per_mwh=random.uniform(20, 150) * ("loss price" in features),
            energy_price_per_mwh=random.uniform(20, 80) * ("energy price" in features),
            switching_cost=self.price() / 10 * ("switching cost" in features),
            co2_price_per_t=80 * ("co2 price" in features),
            grid_co2_t_per_mwh=0.4,
            hold_through_stage="first years only" not in features,
            budget=random.uniform(5e4, 3e5) if "budget" in features else None,
            rules=ppe.Rules(
                max_voltage_rise_percent=rise, simultaneity=factors, meshed="ring to open" in features
            ),
        )
