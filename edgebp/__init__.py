"""Real-time power-grid state estimation with no control centre.

These names are the whole public API; docs/api.md describes them. Each loads on first use, so an
agent never pays for what it does not need, and the command can set up BLAS before numpy starts.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgebp.analysis.advice.advisor import advise
    from edgebp.analysis.advice.results import Advice
    from edgebp.analysis.audit import Audit
    from edgebp.analysis.episodes import Episode
    from edgebp.analysis.estimator import Estimator
    from edgebp.analysis.scan import Scan
    from edgebp.analysis.series import Series, Step
    from edgebp.errors import EdgebpError, InputError
    from edgebp.formats.grids.load import load_grid
    from edgebp.formats.grids.native import save_grid
    from edgebp.formats.grids.pandapower import from_pandapower
    from edgebp.formats.readings import read_readings
    from edgebp.formats.readings.pandapower import readings_from_pandapower
    from edgebp.grid.equipment import ShuntBank, TapChanger
    from edgebp.grid.network import Branch, Bus, Grid, Uncertainty
    from edgebp.measurement.reading import Reading
    from edgebp.quality.diagnosis.explanations import Explanation
    from edgebp.quality.residuals import Residual
    from edgebp.runtime.service import AgentService
    from edgebp.solver.estimate import Estimate

__all__ = [
    "Advice",
    "AgentService",
    "Audit",
    "Branch",
    "Bus",
    "EdgebpError",
    "Episode",
    "Estimate",
    "Estimator",
    "Explanation",
    "Grid",
    "InputError",
    "Reading",
    "Residual",
    "Scan",
    "Series",
    "ShuntBank",
    "Step",
    "TapChanger",
    "Uncertainty",
    "advise",
    "from_pandapower",
    "load_grid",
    "read_readings",
    "readings_from_pandapower",
    "save_grid",
]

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
    "formats.readings.pandapower": ("readings_from_pandapower",),
    "analysis.audit": ("Audit",),
    "quality.residuals": ("Residual",),
    "quality.diagnosis.explanations": ("Explanation",),
    "solver.estimate": ("Estimate",),
    "analysis.estimator": ("Estimator",),
    "analysis.scan": ("Scan",),
    "analysis.series": ("Series", "Step"),
    "analysis.episodes": ("Episode",),
    "runtime.service": ("AgentService",),
}

if not TYPE_CHECKING:  # a type checker should still catch a misspelt name

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"edgebp.{module}"), name)
        raise AttributeError(f"module 'edgebp' has no attribute {name!r}")
