"""What millions of price-responsive devices do to prices and to the grid.

The names here are the package's whole public surface; its modules are not part of it.
"""

from flexmarket import working_folder

# This comes first, because a file in the working folder can take the name of any module below.
working_folder.distrust_if_program_is_ours()

from importlib import import_module
from typing import TYPE_CHECKING

from flexmarket.errors import FlexmarketError, InputError, NoSolutionError
from flexmarket.kernel_cache import install_kernel_locator

if TYPE_CHECKING:
    from flexmarket.api import run, start
    from flexmarket.capacity.study import hosting_capacity
    from flexmarket.devices import (
        Constraints,
        Course,
        DeviceKind,
        FleetKey,
        Parameter,
        StorageDevice,
        StorageLimits,
        Tasks,
        Trajectory,
    )
    from flexmarket.report.results import Results, open_results
    from flexmarket.running.stepped import SlotResults, SteppedRun
    from flexmarket.scenario.schema import (
        ByBus,
        CommitmentFile,
        Demand,
        EarlyDeparture,
        Feeder,
        Generator,
        GeneratorTrip,
        Grid,
        LineOutage,
        MessageDelay,
        Mosaik,
        NodalMarket,
        PlugIn,
        PriceCurveMarket,
        RealTimePricingMarket,
        Receding,
        RenewableShortfall,
        ReserveOffer,
        SeriesFile,
        SeriesTimes,
        SeriesValues,
        Site,
        SupplyFunctionMarket,
        Tariff,
        TariffMarket,
        Time,
        Weather,
    )
    from flexmarket.scenario.schema.devices import (
        EV,
        PV,
        Appliance,
        Battery,
        Curtailable,
        Density,
        Fleet,
        HeatPump,
        Hvac,
        WaterHeater,
    )
    from flexmarket.scenario.schema.scenario import Scenario
    from flexmarket.sweep.command import run_sweep

__all__ = [
    "EV",
    "PV",
    "Appliance",
    "Battery",
    "ByBus",
    "CommitmentFile",
    "Constraints",
    "Course",
    "Curtailable",
    "Demand",
    "Density",
    "DeviceKind",
    "EarlyDeparture",
    "Feeder",
    "Fleet",
    "FleetKey",
    "FlexmarketError",
    "Generator",
    "GeneratorTrip",
    "Grid",
    "HeatPump",
    "Hvac",
    "InputError",
    "LineOutage",
    "MessageDelay",
    "Mosaik",
    "NoSolutionError",
    "NodalMarket",
    "Parameter",
    "PlugIn",
    "PriceCurveMarket",
    "RealTimePricingMarket",
    "Receding",
    "RenewableShortfall",
    "ReserveOffer",
    "Results",
    "Scenario",
    "SeriesFile",
    "SeriesTimes",
    "SeriesValues",
    "Site",
    "SlotResults",
    "SteppedRun",
    "StorageDevice",
    "StorageLimits",
    "SupplyFunctionMarket",
    "Tariff",
    "TariffMarket",
    "Tasks",
    "Time",
    "Trajectory",
    "WaterHeater",
    "Weather",
    "hosting_capacity",
    "open_results",
    "run",
    "run_sweep",
    "start",
]

# Loaded on first use, so that `flexmarket --help` does not wait for the heavy libraries.
_MODULES = (
    "report.results",
    "devices",
    "scenario.schema.devices",
    "scenario.schema.scenario",
    "scenario.schema",
    "running.stepped",
    "api",
    "capacity.study",
    "sweep.command",
)

install_kernel_locator()


def __getattr__(name: str) -> object:
    for module in _MODULES if name in __all__ else ():
        if found := getattr(import_module(f"flexmarket.{module}"), name, None):
            return found
    raise AttributeError(f"module 'flexmarket' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
