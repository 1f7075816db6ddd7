"""The works that a paragraph of methods cites, in a form that can be looked up."""

_JCBFM = "J Cereb Blood Flow Metab"
_WORKS = {
    "Cavalcanti 2018": "Med Image Anal 49:117",
    "Gunn 1998": "NeuroImage 8:426",
    "Gunn 2001": f"{_JCBFM} 21:635",
    "Ichise 2002": f"{_JCBFM} 22:1271",
    "Ichise 2003": f"{_JCBFM} 23:1096",
    "Logan 1990": f"{_JCBFM} 10:740",
    "Logan 1996": f"{_JCBFM} 16:834",
    "Lowekamp 2013": "Front Neuroinform 7:45",
    "Patlak 1983": f"{_JCBFM} 3:1",
    "Rousset 1998": "J Nucl Med 39:904",
    "Sattarivand 2012": "Phys Med Biol 57:7101",
    "Turkheimer 2007": "J Nucl Med 48:158",
    "Watabe 2000": f"{_JCBFM} 20:899",
    "Wu and Carson 2002": f"{_JCBFM} 22:1440",
    "Yaqub 2012": f"{_JCBFM} 32:1600",
}


def cite(*works: str) -> str:
    """Such as '(Logan et al. 1990, J Cereb Blood Flow Metab 10:740)'."""
    names = (work if " and " in work else work.replace(" ", " et al. ") for work in works)
    full = (f"{name}, {_WORKS[work]}" for name, work in zip(names, works, strict=True))
    return f"({'; '.join(full)})"
