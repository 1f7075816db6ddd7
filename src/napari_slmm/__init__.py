"""Unmix dynamic PET scans. docs/python.md describes this API.

Names load on first use, so importing the package loads neither Qt nor numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_slmm.core import services as _services
from napari_slmm.core.version import __version__ as __version__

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
    "Volume": "core.volume",
    "add_result": "plugin.viewer",
    "analyse_study": "pipeline.batch.group",
    "learn_norms": "pipeline.norms",
    "load_norms": "group.norms",
    "reliability": "group.regression",
    "basis_from_curves": "pipeline.basis",
    "compare": "pipeline.compare",
    "derive": "pipeline.derive",
    "initialize": "pipeline.unmix",
    "inspect_curves": "pipeline.inspect_curves",
    "learn_basis": "pipeline.basis",
    "load_basis": "io.saved.basis_file",
    "load_image": "io.loading",
    "load_mask": "io.loading",
    "load_pet": "io.loading",
    "load_result": "io.saved.result_folder",
    "load_settings": "io.saved.documents",
    "check_frames": "pipeline.realign",
    "realign": "pipeline.realign",
    "register": "pipeline.register",
    "quantify": "pipeline.quantify",
    "quantify_curves": "pipeline.quantify_curves",
    "simulate_basis": "pipeline.basis",
    "unmix": "pipeline.unmix",
    "write_report": "pipeline.write_report",
}
__all__ = list(_MODULES)

if TYPE_CHECKING:
    from napari_slmm.core.basis import Basis as Basis
    from napari_slmm.core.errors import Cancelled as Cancelled
    from napari_slmm.core.errors import InputError as InputError
    from napari_slmm.core.errors import SlmmWarning as SlmmWarning
    from napari_slmm.core.progress import Progress as Progress
    from napari_slmm.core.result import Result as Result
    from napari_slmm.core.scan import Scan as Scan
    from napari_slmm.core.settings import Settings as Settings
    from napari_slmm.core.start import Start as Start
    from napari_slmm.core.timing import Timing as Timing
    from napari_slmm.core.volume import Volume as Volume
    from napari_slmm.group.norms import load_norms as load_norms
    from napari_slmm.group.regression import reliability as reliability
    from napari_slmm.io.loading import load_image as load_image
    from napari_slmm.io.loading import load_mask as load_mask
    from napari_slmm.io.loading import load_pet as load_pet
    from napari_slmm.io.saved.basis_file import load_basis as load_basis
    from napari_slmm.io.saved.documents import load_settings as load_settings
    from napari_slmm.io.saved.result_folder import load_result as load_result
    from napari_slmm.pipeline.basis import basis_from_curves as basis_from_curves
    from napari_slmm.pipeline.basis import learn_basis as learn_basis
    from napari_slmm.pipeline.basis import simulate_basis as simulate_basis
    from napari_slmm.pipeline.batch.group import analyse_study as analyse_study
    from napari_slmm.pipeline.compare import compare as compare
    from napari_slmm.pipeline.derive import derive as derive
    from napari_slmm.pipeline.inspect_curves import inspect_curves as inspect_curves
    from napari_slmm.pipeline.norms import learn_norms as learn_norms
    from napari_slmm.pipeline.quantify import quantify as quantify
    from napari_slmm.pipeline.quantify_curves import quantify_curves as quantify_curves
    from napari_slmm.pipeline.realign import check_frames as check_frames
    from napari_slmm.pipeline.realign import realign as realign
    from napari_slmm.pipeline.register import register as register
    from napari_slmm.pipeline.unmix import initialize as initialize
    from napari_slmm.pipeline.unmix import unmix as unmix
    from napari_slmm.pipeline.write_report import write_report as write_report
    from napari_slmm.plugin.viewer import add_result as add_result


def _load(module: str, name: str) -> Any:
    return getattr(import_module(f"napari_slmm.{module}"), name)


_services.provide("save_result", lambda: _load("pipeline.save", "save_result"))
_services.provide("save_quantities", lambda: _load("pipeline.save", "save_quantities"))
_services.provide("attach_scan", lambda: _load("pipeline.save", "attach_scan"))
_services.provide("save_basis", lambda: _load("io.saved.basis_file", "save_basis"))
_services.provide("save_settings", lambda: _load("io.saved.documents", "save_settings"))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'napari_slmm' has no attribute '{name}'")
    return _load(_MODULES[name], name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
