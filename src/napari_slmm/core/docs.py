"""Entries for the parameters that several public functions have, written once."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_IMAGE = "path, nibabel image, Volume or ndarray (x, y, z), optional"
_ENTRIES = {
    "scan": (
        "path, nibabel image or Scan",
        "The dynamic scan (x, y, z, t), in any unit of activity.",
    ),
    "result": ("Result", "What `unmix` or `load_result` gave."),
    "roi": (
        _IMAGE,
        "The lesion mask: where specific binding is expected. Without one, binding is searched\n"
        "for. A file or a Volume may lie on any grid, and an array lies on the scan's.",
    ),
    "mask": (_IMAGE, "The brain mask. By default it is found in the anatomy or the scan."),
    "tissue_maps": (
        "dict of path, nibabel image, Volume or ndarray (x, y, z), optional",
        "The MRI's mask or probability map (0 to 1) of a tissue, by its name, such as 'gray'.",
    ),
    "anatomy": (_IMAGE, "The MRI's segmentation: a label map of FreeSurfer, BIDS, FSL or SPM."),
    "atlas": (_IMAGE, "A label map whose regions each get a TAC. By default, the anatomy's."),
    "basis": ("Basis or path, optional", "The basis. By default it is learnt from the scan."),
    "n_components": ("int, optional", "The number of variability components, Nv."),
    "nominal_rule": (
        "{'minimum', 'percentile'}, optional",
        "The nominal TAC is the one of least area, or the mean of those between the 5th and\n"
        "10th percentiles of area.",
    ),
    "settings": (
        "Settings or path, optional",
        "All settings of the unmixing at once. Those that are given by keyword override them.",
    ),
    "progress": (
        "callable, optional",
        "Called often with a `Progress`. It stops the run by raising `Cancelled`.",
    ),
    "overwrite": ("bool, optional", "Replace earlier output. Other files are never touched."),
}


def documented(function: Function) -> Function:
    """Put the shared entry in the place of each docstring line such as {scan}."""

    def entry(line: re.Match[str]) -> str:
        if line[1] not in _ENTRIES:
            return line[0]
        takes, text = _ENTRIES[line[1]]
        return "\n    ".join([f"{line[1]} : {takes}", *text.splitlines()])

    text = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = re.sub(r"^\{(\w+)\}$", entry, text, flags=re.MULTILINE)
    return function
