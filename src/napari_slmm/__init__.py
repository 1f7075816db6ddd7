"""Unmix dynamic PET scans, and quantify them with partial volume correction.

`analyse` goes from a subject's files to maps and tables. The public names are those of
`__init__.pyi`. They load on first use, so importing the package loads neither Qt nor numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name != "__version__"]
