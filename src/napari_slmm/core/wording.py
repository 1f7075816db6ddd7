"""Lists and settings as messages, forms and pages name them."""

import re
from collections.abc import Iterable
from itertools import groupby

SETTING_NAMES = {
    "method": "Method",
    "preset": "Preset",
    "fwhm": "PSF width (mm)",
    "seed": "Seed",
    "n_tissues": "Tissues",
    "n_components": "Components",
    "nominal_rule": "Nominal curve",
    "start_method": "Start",
    "trim_mask": "Trim the mask",
    "frame_noise": "Noise by frame",
    "edge_ratio": "Edge ratio",
    "realign": "Realign",
    "drop_frames": "Dropped frames",
    "smoothness": "Smoothness",
    "anchoring": "Anchoring",
    "sparsity": "Sparsity",
    "specific_smoothness": "Smoothness of binding",
    "variation_smoothness": "Smoothness of variation",
    "anatomy_weight": "Weight of the anatomy",
    "variability_fwhm": "Variability width (mm)",
    "detection_threshold": "Detection threshold",
    "false_call_rate": "Rate of false calls",
    "refinements": "Refinements",
    "basis_scale": "Scale of the basis",
    "divergence": "Divergence",
    "tolerance": "Tolerance",
    "max_iterations": "Most iterations",
}


def frames_named(numbers: Iterable[int]) -> str:
    """Such as 'frame 3', or 'frames 3, 4 and 7 to 12'."""
    ordered, parts = sorted(set(numbers)), []
    for _, group in groupby(enumerate(ordered), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in group]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    return f"frame{'s' * (len(ordered) > 1)} {listed(parts)}"


def some_of(words: Iterable[str], most: int = 8) -> str:
    """As `listed`, with a count in place of all but the first."""
    all_words = list(words)
    rest = [f"{len(all_words) - most} more"] if len(all_words) > most else []
    return listed([*all_words[:most], *rest])


def listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def printable(text: str) -> str:
    """With the characters that would steer a terminal spelt out."""
    return re.sub(
        r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]",
        lambda one: ascii(one[0])[1:-1],
        text,
    )
