"""Lists, settings and cited works, as messages, forms and pages name them."""

import re
from collections.abc import Iterable
from itertools import groupby


def frames_named(numbers: Iterable[int]) -> str:
    """Such as 'frame 3', or 'frames 3, 4 and 7 to 12'."""
    ordered, parts = sorted(set(numbers)), []
    for _, group in groupby(enumerate(ordered), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in group]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    noun = "frames" if len(ordered) > 1 else "frame"
    return f"{noun} {listed(parts)}"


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


_JCBFM = "J Cereb Blood Flow Metab"
_WORKS = {
    "Cavalcanti 2018": "Med Image Anal 49:117",
    "Fonov 2011": "NeuroImage 54:313",
    "Gunn 1998": "NeuroImage 8:426",
    "Gunn 2001": f"{_JCBFM} 21:635",
    "Ichise 2002": f"{_JCBFM} 22:1271",
    "Ichise 2003": f"{_JCBFM} 23:1096",
    "Logan 1990": f"{_JCBFM} 10:740",
    "Logan 1996": f"{_JCBFM} 16:834",
    "Lowekamp 2013": "Front Neuroinform 7:45",
    "Masoud 2023": "J Open Source Softw 8:5098",
    "Patlak 1983": f"{_JCBFM} 3:1",
    "Patlak and Blasberg 1985": f"{_JCBFM} 5:584",
    "Rizzo 2014": f"{_JCBFM} 34:1060",
    "Rousset 1998": "J Nucl Med 39:904",
    "Sattarivand 2012": "Phys Med Biol 57:7101",
    "Thomas 2011": "Eur J Nucl Med Mol Imaging 38:1104",
    "Turkheimer 2007": "J Nucl Med 48:158",
    "Tustison 2010": "IEEE Trans Med Imaging 29:1310",
    "Vercauteren 2009": "NeuroImage 45:S61",
    "Watabe 2000": f"{_JCBFM} 20:899",
    "Wu and Carson 2002": f"{_JCBFM} 22:1440",
    "Yaqub 2012": f"{_JCBFM} 32:1600",
}


def cite(*works: str) -> str:
    """Such as '(Logan et al. 1990, J Cereb Blood Flow Metab 10:740)'."""
    names = (work if " and " in work else work.replace(" ", " et al. ") for work in works)
    full = (f"{name}, {_WORKS[work]}" for name, work in zip(names, works, strict=True))
    return f"({'; '.join(full)})"
