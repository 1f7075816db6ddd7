"""Keeping Python's garbage collector from stopping the window.

A full collection visits the million objects of napari's and SciPy's modules, for half a second.
Those never become garbage, so they are set aside.
"""

import gc
import sys
from typing import Any

_NEW_MODULES = 50
_modules = {"at_last_freeze": 0}


def set_aside() -> None:
    """Only after many imports, since what else is alive by then is set aside too."""
    if len(sys.modules) > _modules["at_last_freeze"] + _NEW_MODULES:
        gc.freeze()
        _modules["at_last_freeze"] = len(sys.modules)


def release(event: Any = None) -> None:
    """A layer or a dock is going, and its memory must be free to follow."""
    gc.unfreeze()
    _modules["at_last_freeze"] = 0
