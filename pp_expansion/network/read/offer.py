"""Remembers what the generated candidates were sized for, and notices when that has changed.

`generate_candidates` stores a digest of each *subject*, such as the grid or the demand, on the net. A study
compares them with its own, and names the subjects that differ in a note.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon, prices_of, scenario_table
from pp_expansion.core.rules import Rules, as_stored
from pp_expansion.core.scenarios import LABEL_COLUMNS
from pp_expansion.network.read.checks import END_OF_LIFE
from pp_expansion.network.read.columns import numbers, texts
from pp_expansion.network.read.customers import SIMULTANEITY_GROUP, prices_outages
from pp_expansion.network.tables.forecast import FORECAST

OFFER = "expansion_offer"
"""A table on the net, with a digest of each subject."""
STALE_OFFER = "The generated candidates were sized before "
"""The start of the note, by which other modules recognise it."""
_BRANCH_COLUMNS = ("in_service", "parallel", "df", "max_loading_percent", END_OF_LIFE)
_POWER_COLUMNS = ("bus", "in_service", "p_mw", "q_mvar", "scaling")
_SUBJECT_COLUMNS = {
    "the grid": {
        "bus": ("vn_kv", "min_vm_pu", "max_vm_pu", "min_ikss_ka", "max_ikss_ka"),
        "line": ("from_bus", "to_bus", "length_km", "r_ohm_per_km", "max_i_ka", *_BRANCH_COLUMNS),
        "trafo": ("hv_bus", "lv_bus", "sn_mva", "vk_percent", "tap_pos", "oltc", *_BRANCH_COLUMNS),
        "trafo3w": ("sn_hv_mva", "tap_pos", "oltc", *_BRANCH_COLUMNS),
        "switch": ("element", "closed"),
        "ext_grid": ("bus", "vm_pu", "in_service"),
    },
    "the demand": {
        **dict.fromkeys(("load", "sgen", "gen", "storage"), _POWER_COLUMNS),
        FORECAST.name: ("element_index", "year", "p_mw", "q_mvar"),
    },
}
"""The columns that make up each subject, by table."""
_DIGITS = 7
"""The digits of a number that count in a digest. They are fewer than any file keeps."""


def offer_stamp(net: pandapowerNet, horizon: Horizon | None) -> pd.DataFrame:
    """Return the table OFFER for a net that holds no plan."""
    no_rows = pd.DataFrame()
    subjects: dict[str, list[Any]] = {
        subject: [numbers(net.get(table, no_rows), name, 0.0) for table in tables for name in tables[table]]
        for subject, tables in _SUBJECT_COLUMNS.items()
    }
    subjects["the demand"].append(texts(net.load, SIMULTANEITY_GROUP))
    if horizon is not None:
        subjects |= _horizon_subjects(net, horizon)
    digests = [_digest(values) for values in subjects.values()]
    return pd.DataFrame({"subject": list(subjects), "digest": digests})


def _horizon_subjects(net: pandapowerNet, horizon: Horizon) -> dict[str, list[Any]]:
    """Return the values of each subject that comes from the horizon."""
    years = range(horizon.years[0], horizon.end_year)
    span_and_growth = np.array([years[0], years[-1], horizon.load_growth, horizon.sgen_growth])
    prices = np.array([sum(prices_of(horizon, year)[:2]) for year in years])  # of energy and of losses
    scenarios = scenario_table(horizon)
    columns = sorted(scenarios.columns.difference(LABEL_COLUMNS), key=str)
    # Only the rules that are set count, so that a new rule leaves the stored digests valid.
    rules = {
        name: as_stored(rule) for name, rule in vars(horizon.rules).items() if rule != getattr(Rules, name)
    }
    if prices_outages(net, horizon):
        rules["outage_price"] = 1
    return {
        "the years, growth or prices": [span_and_growth, prices],
        "the scenarios": [numbers(scenarios, name, 0.0) for name in columns],
        "the rules": _flattened(rules),
    }


def stale_offer_note(net: pandapowerNet, horizon: Horizon) -> list[str]:
    """Return a note if a subject has changed since the candidates were generated, and else nothing."""
    stored = net.get(OFFER)
    if not isinstance(stored, pd.DataFrame) or not {"subject", "digest"} <= set(stored.columns):
        return []
    both = stored.merge(offer_stamp(net, horizon), on="subject")
    changed = both.subject[both.digest_x != both.digest_y].tolist()
    if not changed:
        return []
    return [
        f"{STALE_OFFER}{' and '.join(changed)} changed, so better ones may be missing. Call generate_candidates "
        "again, or `pp-expansion generate`."
    ]


def _flattened(value: Any) -> list[Any]:
    """Return the keys and numbers of nested dicts as one list, in the order of the keys."""
    if isinstance(value, dict):
        return [part for key in sorted(value) for part in (key, *_flattened(value[key]))]
    return [float(value)]


def _digest(parts: Iterable[Any]) -> str:
    """Return a short hash of arrays and other values. Its first letter keeps a spreadsheet from reading a number."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            mantissas, exponents = np.frexp(part + 0.0)  # adding 0.0 turns -0.0 into 0.0
            digest.update(mantissas.round(_DIGITS).astype("<f8").tobytes())
            digest.update(exponents.astype("<i4").tobytes())
        else:
            digest.update(repr(part).encode())
    return "d" + digest.hexdigest()[:16]
