"""The rows of a Problem's arrays, and what follows from a row alone.

Powers are in MW and Mvar, which is per unit on 1 MVA. Names that start with `v` are squared voltages in pu.
"""

from __future__ import annotations

from typing import Any

import numpy as np

CLOSED, SWITCHABLE, OPEN = 0, 1, 2
"""Values of `edges["mode"]`."""
HIGHEST, LOWEST = 0, 1
"""The two extremes of a short-circuit current."""
HOURS_PER_DAY = 24.0
ANY_PU = (0.5, 1.6)
"""The band of a voltage that has no limits. It is only there to be finite."""


def record(**types: Any) -> np.dtype:
    """Return the dtype of a record array with these fields, aligned so that kernels can read it."""
    return np.dtype(list(types.items()), align=True)


NODE = record(
    v_min="f8",  # the limits of its squared voltage
    v_max="f8",
    g="f8",  # constant admittance; it draws g·v and -b·v
    b="f8",
    g_lost="f8",  # the part of g that is lost in lines
    zip_p="(2,)f8",  # shares of the node's demand that go with the voltage and with its square
    zip_q="(2,)f8",
    has_zip="?",  # any of those shares is not 0
    v_held="f8",  # the voltage at which generators hold it, or 0
    q_low="f8",  # the reactive power that they can inject for that
    q_high="f8",
    is_inner="?",  # it lies inside an element
    level="i8",  # its position in LEVELS
    most_rise="f8",  # by which generators may lift its voltage, not squared; 0 for no limit
    # For short circuits, with one of each pair for the HIGHEST and one for the LOWEST current:
    fault_mva="(2,)f8",  # the limits, as currents in pu; 0 for none
    voltage_factor="(2,)f8",  # c of IEC 60909
    fault_y="(2,)c16",  # the admittance of its machines
    converter_mva="f8",  # the current of its converters that have no angle of their own
    converter_direction="c16",  # the direction of that current; 0 for that of a fault at this node
    angled_current="c16",  # the current of its other converters
)
EDGE = record(
    ends="(2,)i8",  # an infeed starts at -1
    mode="i8",  # CLOSED, SWITCHABLE or OPEN
    closed_today="?",
    is_new="?",  # nothing stands in the corridor today
    pays_switching="?",  # opening or closing it costs the Problem's switching_cost
    switch="i8",  # the investment without which it cannot be opened, or -1
    first="i8",  # its variants are first to stop; the first is today's
    stop="i8",
    first_option="i8",  # its investments are options[first_option:stop_option]
    stop_option="i8",
    may_loop="?",  # it may be part of a closed loop
    is_winding="?",  # of a three-winding transformer
    # Edges that share an investment are *linked*. They come in a row, with the same options and as many variants.
    linked_before="i8",  # how many of them come before this one, and how many after it
    linked_after="i8",
)
VARIANT = record(
    built="i8",  # bit n is set if the edge's nth investment is part of it
    present="?",  # False for an empty corridor, which borrows the data of a real variant
    r="f8",  # series impedance in pu
    x="f8",
    ratio="(2,)f8",  # per end: the node's squared voltage over that at the series impedance
    g="(2,)f8",  # shunts at the two ends of the series impedance
    b="(2,)f8",
    stub_g="(2,)f8",  # what the nodes at its ends see while the edge is open
    stub_b="(2,)f8",
    rating="f8",  # series current at which the first limit is met, roughly; MVA for an infeed
    first_limit="i8",  # its limits are limits[first_limit:stop_limit]
    stop_limit="i8",
    tap_end="i8",  # end at which a tap changer works, or -1
    tap_step="f8",  # position n multiplies that node's voltage by 1 + n·tap_step
    tap_min="i8",  # the range of positions, counted from today's
    tap_max="i8",
    v_low="f8",  # infeeds only: range of the setpoint, and least power
    v_high="f8",
    p_min="f8",
    mva_price="f8",  # infeeds only: per hour and squared MVA
    extra_co2="f8",  # and its tonnes per MWh beyond the Problem's grid_co2
    shift="f8",  # radians by which end 1 lags end 0
    skew="c16",  # the current at end 0 is 1 + skew times that in the series impedance
    is_tabled="?",  # each tap position is a row of Problem.positions, and tap_step only an estimate
    position_0="i8",  # the row of today's
    watched="i8",  # the node that the controllers of its tap measure; -1 if it has none
    first_controller="i8",  # they are tap_controllers[first_controller:stop_controller]
    stop_controller="i8",
    # For unbalanced load:
    z2="c16",  # negative-sequence impedance
    z0="c16",  # zero-sequence impedance
    is_earthed="?",  # zero-sequence current returns here, and does not reach the grid above
    fault_y="(2,3)c16",  # y_00, y_01 and y_11 for the HIGHEST and the LOWEST short-circuit current
)
LIMIT = record(
    # Squared loading = terms · (l, w, P, Q), with one set of terms per sending end.
    terms="(2,4)f8",
    end="i8",  # the end of the edge at which the limit holds
    share="f8",  # of the element's rating, at which this limit lies; 0 for an infeed
    is_mv="i8",  # 1 if the element is an MV line or feeds MV, else 0
    emergency_share="f8",  # in place of `share` after an outage; 0 if that stays
)
OUTAGE = record(stage="i8", edge="i8", circuit="i8")
"""One circuit of the edge has failed. They count from the strongest, and the last stands for any beyond it."""
CASE = record(
    stage="i8",
    state="i8",  # its switch state: the stage in normal operation, else T plus the number of its outage
    year="i8",
    scenario="i8",  # position in the scenario table
    hours="f8",  # a year
    weight="f8",  # present hours: hours times the present value of the years that it prices
    capped_hours="f8",  # those that count against the CO2 cap, which is on the first year of a stage
    energy_price="f8",  # per MWh at the infeeds, with the Problem's grid_co2
    loss_price="f8",  # per MWh lost, on top of the energy price
    co2_price="f8",  # per tonne
    dg_room="f8",  # the most that the devices which generate may inject together; inf for no limit
    source_v="f8",  # NaN where the infeeds keep their own setpoints
    v_min="f8",  # a band for all nodes, which holds where it is narrower than their own
    v_max="f8",
    max_loading="(2,)f8",  # by a limit's is_mv: a share of the rating, which holds if it is below the limit's; or inf
    is_exempt="?",  # it need not hold after outages
    is_emergency="?",  # something has failed
    emergency_band="(2,)f8",  # squared voltage limits that then hold where they are wider; 0 for none
    cycle="i8",  # cases that share an energy balance; -1 for a lone design case
    duration="f8",  # hours that the case lasts at a stretch
    ordered="?",  # the cases of the cycle follow each other in time
    is_unlimited="?",  # only a model has such cases: no limit holds in them
    merged="?",  # a weighted mean of several cases
)
INVESTMENT = record(
    max_units="i8",
    must_build="?",
    site="i8",  # the investment that this one needs first, or -1
    is_site="?",  # it is owned only because others need it
    edge="i8",  # the edge of which it is an option, or -1
    slot="i8",  # options of an edge with the same slot exclude each other
    is_retirement="?",  # it is no candidate, but follows from an end of life
    is_switch="?",
    in_start_plan="?",  # it is one of some options that are thought to keep all limits together
)
PROFILE = record(
    # Per built unit, as injection: p in [p_min, p_max] and q - q_per_p·p in [q_min, q_max].
    p_min="f8",
    p_max="f8",
    q_min="f8",
    q_max="f8",
    q_per_p="f8",
    s_peak="f8",  # largest apparent power, also among the cases merged into this one
    q_rated="f8",  # a device with a curve injects q_base + share · q_rated
    q_base="f8",
    p_base="f8",  # the p at which the inverter would deliver no active power
    allowance="f8",  # MWh that a capped device may move in the case's year
    price="f8",  # per MWh injected
    weight="f8",  # present hours at which that price counts
    schedule="f8",  # the p that the search uses for a device whose cases depend on each other, else NaN
)


def tap_ranges(variants: np.ndarray | np.void) -> np.ndarray:
    """Return the (2, variants) lowest and highest factor of each tap changer on the squared voltage."""
    return np.sort(
        [(1 + variants[name] * variants["tap_step"]) ** 2 for name in ("tap_min", "tap_max")], axis=0
    )


def tightening(shares: Any, max_loading: Any) -> Any:
    """Return the factor that a case's max_loading puts on limits with these shares."""
    return 1 / np.maximum(shares / max_loading, 1)


def has_free_tap(variants: np.ndarray) -> np.ndarray:
    """Return the mask of the variants whose tap the plan sets, since no controller does."""
    return (variants["tap_end"] >= 0) & (variants["watched"] < 0)


def is_unusual(variants: np.ndarray) -> np.ndarray:
    """Return the mask of the variants whose losses may be negative."""
    return (variants["r"] < 0) | (variants["x"] < 0) | (variants["skew"] != 0)


def current_limits(
    limits: np.ndarray, variants: np.ndarray, sender: np.ndarray, w_high: np.ndarray
) -> np.ndarray:
    """Return for each variant a series current that it cannot exceed, up to the squared sending voltage `w_high`.

    A limit says a·l + b·w + c·P + d·Q <= 1. With l = i², b·w >= 0 and |c·P + d·Q| <= hypot(c, d)·√w·i, that leaves
    a·i² - 2·half·i <= 1, where half = hypot(c, d)·√w / 2. The larger root bounds i.
    """
    highest_tap_factor = tap_ranges(variants)[1]
    currents = np.full(len(variants), np.inf)
    n_limits = variants["stop_limit"] - variants["first_limit"]
    for offset in range(n_limits.max(initial=0)):
        limited = np.flatnonzero(offset < n_limits)
        row = variants["first_limit"][limited] + offset
        previous_row = row - 1 if offset else row
        rows = np.array([row, previous_row])
        is_at_tap = limits["end"][rows] == variants["tap_end"][limited]
        tap_factors = np.where(is_at_tap, highest_tap_factor[limited], 1.0)
        both = limits["terms"][rows, sender[limited]] / tap_factors[:, :, None]
        # The mean of two limits holds too. For the two ends of a cable, the charging current cancels in it.
        for terms in (both[0], both.mean(axis=0)):
            half = np.hypot(terms[:, 2], terms[:, 3]) * np.sqrt(w_high[limited]) / 2
            root = (half + np.sqrt(half**2 + terms[:, 0])) / terms[:, 0]
            currents[limited] = np.minimum(currents[limited], root)
    return currents
