"""An adiabatic compressed-air plant, reduced to a storage candidate with an air and a heat reservoir."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, fields
from typing import Any

import pandapower as pp

from pp_expansion.core.errors import Faults, is_number
from pp_expansion.network.kinds.storage import create_candidate_storage

_KJ_PER_MWH = 3.6e6
_AIR_KJ_PER_KG_K = 1.005
"""The heat capacity of air at constant pressure."""
_AIR_BAR_M3_PER_KG_K = 287.05e-5
"""The gas constant of air."""
_AIR_EXPONENT = 0.4 / 1.4
"""(κ - 1) / κ of air: an isentropic change multiplies the temperature by the pressure ratio to this power."""


@dataclass(frozen=True, kw_only=True)
class CompressedAirPlant:
    """Two compressors with coolers, an air tank, a hot-oil store, and two reheated turbines.

    The defaults are the 1 MW plant in Table 5.4 of the University of Saskatchewan thesis named in the
    manual's sources. Its turbine inlet is hotter than the oil that heats it, which gives a warning.

    Parameters
    ----------
    charge_p_mw, discharge_p_mw : float
        Electric power of the motor and the generator. [MW]
    air_tank_m3, oil_tank_m3 : float
        Volume of the air tank and the hot-oil tank. [m³]
    min_pressure_bar, max_pressure_bar : float
        Working range of the air tank. [bar]
    pressure_ratio : float
        Of each compressor and each turbine.
    compressor_efficiency, turbine_efficiency, motor_efficiency, generator_efficiency : float
        The first two are isentropic.
    recuperator_effectiveness : float
        Share of the exhaust's heat that warms the air from the tank.
    ambient_k, intercooled_k, turbine_inlet_k, hot_oil_k : float
        Temperature of the intake, air tank and cold oil; at the second compressor's inlet; at both
        turbines' inlets_k; and of the hot oil. [K]
    oil_kj_per_m3_k : float
        Heat capacity of the oil. [kJ/(m³ K)]
    """

    charge_p_mw: float = 1.0
    discharge_p_mw: float = 1.0
    air_tank_m3: float = 900.0
    oil_tank_m3: float = 40.0
    min_pressure_bar: float = 42.0
    max_pressure_bar: float = 72.0
    pressure_ratio: float = 8.0
    compressor_efficiency: float = 0.87
    turbine_efficiency: float = 0.9
    motor_efficiency: float = 0.95
    generator_efficiency: float = 0.97
    recuperator_effectiveness: float = 0.8
    ambient_k: float = 293.15
    intercooled_k: float = 313.15
    turbine_inlet_k: float = 675.15
    hot_oil_k: float = 573.15
    oil_kj_per_m3_k: float = 2.2 * 750

    def __post_init__(self) -> None:
        faults = Faults()
        for field in fields(self):
            value = getattr(self, field.name)
            is_share = field.name.endswith(("efficiency", "effectiveness"))
            if not is_number(value) or value <= 0 or (is_share and value > 1):
                allowed = "above 0 and at most 1" if is_share else "above 0"
                faults.add("plant", None, f"{field.name} must be {allowed}, not {value!r}.")
        faults.raise_any()
        if self.min_pressure_bar >= self.max_pressure_bar or self.pressure_ratio <= 1:
            faults.add(
                "plant", None, "max_pressure_bar must be above min_pressure_bar, and pressure_ratio above 1."
            )
        faults.raise_any()


def create_candidate_compressed_air(
    net: pp.pandapowerNet, bus: int, cost: float, plant: CompressedAirPlant | None = None, **columns: Any
) -> int:
    """Offer an adiabatic compressed-air plant as a row of ``net.candidate_storage``.

    Both the air tank and the heat store limit its dispatch.

    Parameters
    ----------
    net : pandapowerNet
    bus : int
        Bus of the plant.
    cost : float
        Whole price of one plant. [money]
    plant : CompressedAirPlant, optional
        Its machines and tanks.
    **columns
        Further columns of `create_candidate_storage`.

    Returns
    -------
    int
        Index of the new row.
    """
    plant = plant or CompressedAirPlant()
    if plant.turbine_inlet_k > plant.hot_oil_k:
        message = (
            f"turbine_inlet_k ({plant.turbine_inlet_k:g} K) is above hot_oil_k ({plant.hot_oil_k:g} K), which "
            "no heat exchanger can deliver. The plant is modelled as given, and its output is overstated."
        )
        warnings.warn(message, stacklevel=2)

    # Charging, in kJ per kg of air. Each compressor heats the air by a share of its inlet temperature.
    relative_heating = (plant.pressure_ratio**_AIR_EXPONENT - 1) / plant.compressor_efficiency
    inlets_k = plant.ambient_k + plant.intercooled_k
    heat_stored = (
        _AIR_KJ_PER_KG_K * inlets_k * relative_heating
    )  # the coolers take out all that the compressors put in
    drawn = heat_stored / plant.compressor_efficiency / plant.motor_efficiency

    # Discharging, in kJ per kg of air. Each of the two turbines cools the air by the same amount.
    cooling_k = plant.turbine_inlet_k * plant.turbine_efficiency * (1 - plant.pressure_ratio**-_AIR_EXPONENT)
    delivered = 2 * _AIR_KJ_PER_KG_K * cooling_k * plant.turbine_efficiency * plant.generator_efficiency
    recuperated_k = plant.recuperator_effectiveness * (plant.turbine_inlet_k - cooling_k - plant.ambient_k)
    heat_used = _AIR_KJ_PER_KG_K * (plant.turbine_inlet_k - plant.ambient_k - recuperated_k + cooling_k)

    full_kg = plant.max_pressure_bar * plant.air_tank_m3 / (_AIR_BAR_M3_PER_KG_K * plant.ambient_k)
    oil_kj = plant.oil_tank_m3 * plant.oil_kj_per_m3_k * (plant.hot_oil_k - plant.ambient_k)
    # The air is counted as the electricity that it would deliver.
    values = {
        "charge_p_mw": plant.charge_p_mw,
        # Air for which there is no heat is blown off.
        "charge_efficiency": delivered / drawn * min(heat_stored / heat_used, 1.0),
        "discharge_efficiency": 1.0,
        "min_soc_percent": 100 * plant.min_pressure_bar / plant.max_pressure_bar,
        "heat_mwh": oil_kj / _KJ_PER_MWH,
        "heat_per_charge": heat_stored / drawn,
        "heat_per_discharge": heat_used / delivered,
    }
    e_mwh = full_kg * delivered / _KJ_PER_MWH
    return create_candidate_storage(net, bus, plant.discharge_p_mw, e_mwh, cost, **(values | columns))
