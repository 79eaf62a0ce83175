"""Real-time power-grid state estimation with no control centre.

These names are the whole public API; docs/reference/api.md describes them. Each loads on first use,
so an agent never pays for what it does not need, and the command can set up BLAS before numpy
starts.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgebp.analysis.advice.advisor import advise as advise
    from edgebp.analysis.advice.results import Advice as Advice
    from edgebp.analysis.audit import Audit as Audit
    from edgebp.analysis.calibration.calibrator import calibrate as calibrate
    from edgebp.analysis.calibration.results import Calibration as Calibration
    from edgebp.analysis.case.export import save_case as save_case
    from edgebp.analysis.case.export import to_pandapower as to_pandapower
    from edgebp.analysis.energy import LostEnergy as LostEnergy
    from edgebp.analysis.episodes import Episode as Episode
    from edgebp.analysis.estimator import Estimator as Estimator
    from edgebp.analysis.scan import Scan as Scan
    from edgebp.analysis.series import Series as Series
    from edgebp.analysis.series import Step as Step
    from edgebp.analysis.violations import Violation as Violation
    from edgebp.errors import EdgebpError as EdgebpError
    from edgebp.errors import InputError as InputError
    from edgebp.formats.grids.load import load_grid as load_grid
    from edgebp.formats.grids.native import save_grid as save_grid
    from edgebp.formats.grids.pandapower import from_pandapower as from_pandapower
    from edgebp.formats.readings import read_readings as read_readings
    from edgebp.formats.readings.pandapower import (
        readings_from_pandapower as readings_from_pandapower,
    )
    from edgebp.grid.equipment import ShuntBank as ShuntBank
    from edgebp.grid.equipment import TapChanger as TapChanger
    from edgebp.grid.network import Branch as Branch
    from edgebp.grid.network import Bus as Bus
    from edgebp.grid.network import Grid as Grid
    from edgebp.grid.network import Uncertainty as Uncertainty
    from edgebp.measurement.reading import Reading as Reading
    from edgebp.quality.diagnosis.explanations import Explanation as Explanation
    from edgebp.quality.limits import Alarm as Alarm
    from edgebp.quality.limits import alarms as alarms
    from edgebp.quality.residuals import Residual as Residual
    from edgebp.runtime.service import AgentService as AgentService
    from edgebp.solver.estimate import Estimate as Estimate
    from edgebp.solver.limits import Limits as Limits
    from edgebp.solver.losses import Losses as Losses

_MODULES = {
    "errors": ("EdgebpError", "InputError"),
    "formats.grids.load": ("load_grid",),
    "formats.grids.native": ("save_grid",),
    "grid.equipment": ("ShuntBank", "TapChanger"),
    "grid.network": ("Branch", "Bus", "Grid", "Uncertainty"),
    "formats.grids.pandapower": ("from_pandapower",),
    "measurement.reading": ("Reading",),
    "formats.readings": ("read_readings",),
    "analysis.advice.advisor": ("advise",),
    "analysis.advice.results": ("Advice",),
    "analysis.calibration.calibrator": ("calibrate",),
    "analysis.calibration.results": ("Calibration",),
    "analysis.case.export": ("save_case", "to_pandapower"),
    "formats.readings.pandapower": ("readings_from_pandapower",),
    "analysis.audit": ("Audit",),
    "quality.residuals": ("Residual",),
    "quality.diagnosis.explanations": ("Explanation",),
    "solver.estimate": ("Estimate",),
    "solver.limits": ("Limits",),
    "solver.losses": ("Losses",),
    "quality.limits": ("Alarm", "alarms"),
    "analysis.violations": ("Violation",),
    "analysis.energy": ("LostEnergy",),
    "analysis.estimator": ("Estimator",),
    "analysis.scan": ("Scan",),
    "analysis.series": ("Series", "Step"),
    "analysis.episodes": ("Episode",),
    "runtime.service": ("AgentService",),
}

if not TYPE_CHECKING:  # a type checker should still catch a misspelt name
    __all__ = sorted(name for names in _MODULES.values() for name in names)

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"edgebp.{module}"), name)
        raise AttributeError(f"module 'edgebp' has no attribute {name!r}")
