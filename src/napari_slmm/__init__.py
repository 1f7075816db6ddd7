"""Unmix dynamic PET scans. docs/python.md describes this API.

Names load on first use, so importing the package loads neither Qt nor numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = {
    "Basis": "core.basis",
    "Cancelled": "core.errors",
    "InputError": "core.errors",
    "Progress": "core.progress",
    "Result": "core.result",
    "Scan": "core.scan",
    "Settings": "core.settings",
    "SlmmWarning": "core.errors",
    "Start": "core.start",
    "Timing": "core.timing",
    "Volume": "core.scan",
    "add_result": "plugin.viewer",
    "basis_from_curves": "pipeline.learning",
    "compare": "analysis.overlap",
    "derive": "analysis.derived",
    "initialize": "pipeline.starting",
    "inspect_curves": "analysis.inspection",
    "learn_basis": "pipeline.learning",
    "load_basis": "io.basis_file",
    "load_image": "io.loading",
    "load_mask": "io.loading",
    "load_pet": "io.loading",
    "load_result": "io.result_folder",
    "load_settings": "io.settings_file",
    "simulate_basis": "pipeline.learning",
    "unmix": "pipeline.running",
    "write_report": "analysis.report",
}
__all__ = list(_MODULES)

if TYPE_CHECKING:
    from napari_slmm.analysis.derived import derive as derive
    from napari_slmm.analysis.inspection import inspect_curves as inspect_curves
    from napari_slmm.analysis.overlap import compare as compare
    from napari_slmm.analysis.report import write_report as write_report
    from napari_slmm.core.basis import Basis as Basis
    from napari_slmm.core.errors import Cancelled as Cancelled
    from napari_slmm.core.errors import InputError as InputError
    from napari_slmm.core.errors import SlmmWarning as SlmmWarning
    from napari_slmm.core.progress import Progress as Progress
    from napari_slmm.core.result import Result as Result
    from napari_slmm.core.scan import Scan as Scan
    from napari_slmm.core.scan import Volume as Volume
    from napari_slmm.core.settings import Settings as Settings
    from napari_slmm.core.start import Start as Start
    from napari_slmm.core.timing import Timing as Timing
    from napari_slmm.io.basis_file import load_basis as load_basis
    from napari_slmm.io.loading import load_image as load_image
    from napari_slmm.io.loading import load_mask as load_mask
    from napari_slmm.io.loading import load_pet as load_pet
    from napari_slmm.io.result_folder import load_result as load_result
    from napari_slmm.io.settings_file import load_settings as load_settings
    from napari_slmm.pipeline.learning import basis_from_curves as basis_from_curves
    from napari_slmm.pipeline.learning import learn_basis as learn_basis
    from napari_slmm.pipeline.learning import simulate_basis as simulate_basis
    from napari_slmm.pipeline.running import unmix as unmix
    from napari_slmm.pipeline.starting import initialize as initialize
    from napari_slmm.plugin.viewer import add_result as add_result


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'napari_slmm' has no attribute '{name}'")
    return getattr(import_module(f"napari_slmm.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
