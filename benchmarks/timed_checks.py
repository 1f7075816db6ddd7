"""`slmm`, with a stopwatch on its checks. The seconds that they took end its standard error."""

import atexit
import sys
import time
from importlib import import_module

from napari_slmm.cli import run

CHECKS = {
    "preparation.cleaning": ("check_frames", "roughness", "motion_if_still"),
    "preparation.mri.anatomy": ("best_reading", "is_fit_to_guide"),
    "pipeline.steps.review": ("check_atlas", "brain_of"),
    "quantification.measuring": ("_check_atlas",),
    "quantification.reference": ("_check_size",),
    "quantification.estimating": ("_checked",),
}


def timed(function, spent):
    def with_stopwatch(*arguments, **options):
        begun = time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            spent.append(time.perf_counter() - begun)

    return with_stopwatch


def main():
    spent = []
    for module, names in CHECKS.items():
        loaded = import_module(f"napari_slmm.{module}")
        for name in names:
            setattr(loaded, name, timed(getattr(loaded, name), spent))
    atexit.register(lambda: print(sum(spent), file=sys.stderr))
    run()


if __name__ == "__main__":
    main()
