"""SimBench's load cases and profiles, against SimBench's own absolute values and runpp."""

import copy

import numpy as np
import pandapower as pp
import pytest
import simbench

from pp_expansion import Horizon, InvalidInput
from pp_expansion.network.read.demand import Demand
from pp_expansion.prepare.scenarios import scenarios_from_series, simbench_scenarios, simbench_series

SIGNS = {"load": 1, "sgen": -1, "storage": 1}
TABLES = tuple(SIGNS)


@pytest.fixture(scope="module")
def original(public_net):
    return public_net("1-MV-rural--2-sw")


@pytest.fixture(scope="module")
def series(original):
    return simbench_series(original)


@pytest.fixture(scope="module")
def absolute(original):
    return simbench.get_absolute_values(copy.deepcopy(original), profiles_instead_of_study_cases=True)


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


@pytest.fixture
def renamed(net, series):
    """The net with each element naming its column in full."""
    for table in TABLES:
        net[table]["profile"] = [
            f"{table}.{p}" if f"{table}.{p}" in series else p for p in net[table].profile
        ]
    return net


def written(net, table):
    """Set `net` to each scenario in turn, and yield its label."""
    demand = Demand(net, Horizon([2030], 2031, 0.05, scenarios=table), [])
    for position, label in enumerate(table.index):
        demand.write(net, 2030, position)
        yield label


@pytest.mark.long
@pytest.mark.parametrize("profiles", [None, 4, "days"])
def test_load_cases_give_simbench_values(net, original, series, profiles):
    if profiles == "days":
        profiles = scenarios_from_series(series, 1, "days")
    table = simbench_scenarios(net, profiles=profiles)
    assert all(net[name].equals(original[name]) for name in (*TABLES, "loadcases"))
    assert table["hours"].sum() == pytest.approx(0 if profiles is None else 8784)
    Horizon([2030], 2031, 0.05, scenarios=table)
    expected = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    for case in written(net, table.loc[net.loadcases.index]):
        net.ext_grid["vm_pu"] = table.at[case, "source_vm_pu"]
        for (element, column), values in expected.items():
            np.testing.assert_allclose(net[element][column], values.loc[case])
        assert net.storage.p_mw.equals(original.storage.p_mw)
        if case == "lW":
            pp.runpp(net)
            assert net.res_bus.vm_pu.max() == pytest.approx(1.11, abs=0.005)


def test_cases_can_be_chosen_and_weighted(original):
    table = simbench_scenarios(original, ["lW", "hL"], hours={"hL": 2000}, source_vm_pu=1.025)
    assert table.index.tolist() == ["lW", "hL"]
    assert table[["hours", "source_vm_pu"]].to_numpy().tolist() == [[0, 1.025], [2000, 1.025]]


def assert_series_gives(absolute, net, series):
    steps = np.random.default_rng(0).choice(35136, 50, replace=False)
    for step in written(net, series.reset_index(drop=True).iloc[steps].assign(hours=0.0)):
        for (element, column), values in absolute.items():
            if element in TABLES:
                np.testing.assert_allclose(net[element][column], values.loc[step])


def test_the_series_gives_simbench_values(renamed, series, absolute):
    assert len(series) == 35136 and series.index.to_series().diff().nunique() == 1
    assert_series_gives(absolute, renamed, series)


def test_shared_profile_names_need_no_renaming(net, series, absolute):
    assert_series_gives(absolute, net, series)


def test_general_columns_give_the_total_power(original, series, absolute):
    np.testing.assert_allclose(
        series["load"] * original.load.p_mw.sum(), absolute["load", "p_mw"].sum(axis=1)
    )
    wind = original.sgen.type == "Wind_MV"
    total = absolute["sgen", "p_mw"].loc[:, wind].sum(axis=1)
    np.testing.assert_allclose(series["wind"] * original.sgen.p_mw[wind].sum(), total, atol=1e-3)


def ac_losses(net, p_mw, q_mvar):
    """Return the losses in MW for (steps, elements) powers by table, by iterating on runpp's admittances."""
    internal, position = net._ppc["internal"], net._pd2ppc_lookups["bus"]
    admittance, slack = internal["Ybus"].toarray(), internal["ref"]
    injected = np.zeros((len(admittance), len(q_mvar)), complex)
    for name, sign in SIGNS.items():
        power = np.asarray(p_mw[name]) + (1j * np.asarray(q_mvar) if name == "load" else 0)
        np.add.at(injected, position[net[name].bus], -sign * power.T / net.sn_mva)
    free = np.setdiff1d(np.arange(len(admittance)), slack)
    impedance = np.linalg.inv(admittance[np.ix_(free, free)])
    voltage = np.tile(internal["V"][:, None], len(q_mvar))
    unloaded = -impedance @ admittance[np.ix_(free, slack)] @ voltage[slack]
    for _ in range(6):
        voltage[free] = unloaded + impedance @ np.conj(injected[free] / voltage[free])
    return (voltage * np.conj(internal["Ybus"] @ voltage)).real.sum(axis=0) * net.sn_mva


@pytest.mark.long
@pytest.mark.filterwarnings("error::UserWarning")
def test_scenarios_keep_the_losses_and_extremes_of_the_year(renamed, series, absolute):
    net, year = renamed, {name: absolute[name, "p_mw"] for name in TABLES}
    pp.runpp(net)
    as_it_is = ac_losses(net, {name: [net[name].p_mw] for name in TABLES}, [net.load.q_mvar])
    assert as_it_is == pytest.approx(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum(), rel=1e-4)
    year_mwh = ac_losses(net, year, absolute["load", "q_mvar"]).sum() / 4
    for method in ("kmeans", "levels", "days"):
        table = scenarios_from_series(series, method=method, net=net)
        p_mw = {name: table[net[name].profile] * net[name].p_mw.to_numpy() for name in TABLES}
        q_mvar = table[net.load.profile + "_q"] * net.load.q_mvar.to_numpy()
        mwh = table["hours"] @ ac_losses(net, p_mw, q_mvar)
        print(f"{method}: {len(table)} rows, {mwh:.1f} MWh against {year_mwh:.1f} MWh")
        assert mwh == pytest.approx(year_mwh, rel=0.005)
        kept, true = (sum(SIGNS[name] * p[name].sum(axis=1) for name in TABLES) for p in (p_mw, year))
        assert (kept.min(), kept.max()) == pytest.approx((true.min(), true.max()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cases": ["lw"]}, 'Did you mean "lW"'),
        ({"cases": "hL", "hours": {"lW": 5}}, '"lW" is not one of the cases'),
        ({"hours": {"lW": -5}}, "hours lW"),
        ({"hours": {"lW": 5}, "profiles": 4}, "either hours or profiles"),
        ({"profiles": True}, "number of scenarios"),
        ({"source_vm_pu": 0}, "source_vm_pu"),
    ],
)
def test_bad_arguments_are_refused(original, arguments, message):
    with pytest.raises(InvalidInput, match=message):
        simbench_scenarios(original, **arguments)


def test_missing_data_is_refused(net):
    for function in (simbench_scenarios, simbench_series):
        with pytest.raises(InvalidInput, match="get_simbench_net"):
            function(pp.create_empty_network())
    net.sgen.at[3, "profile"] = "PV99"
    with pytest.raises(InvalidInput, match='sgen 3: profile "PV99"'):
        simbench_series(net)
