"""What the words of a heading, a file's name or a description say of a series of blood samples.

A heading counts only if every word of it is known. One that is not may change its meaning, as
'free' does that of 'plasma'.
"""

import re
from dataclasses import dataclass, replace
from typing import Literal

Doubt = Literal["corrected", "fraction", "words"]
DOUBTS: dict[Doubt, str] = {
    "corrected": "does not say whether it is corrected for metabolites",
    "fraction": "could be the fraction of the parent, or something else",
    "words": "has words that are not understood",
}


@dataclass(frozen=True)
class Meaning:
    """`holds` is in the words of --blood-series. None stands for what was not said."""

    holds: str | None = None
    doubt: Doubt | None = None
    unit: str | None = None
    site: Literal["artery", "vein"] | None = None
    is_decay_corrected: bool | None = None
    is_dispersion_corrected: bool | None = None
    is_metabolite_corrected: bool | None = None

    def over(self, other: "Meaning") -> "Meaning":
        return replace(other, **{key: one for key, one in vars(self).items() if one is not None})


_CORRECTED = "corr(ect(ed|ion))?"


def _corrections(name: str, subject: str) -> dict[str, str]:
    return {
        f"not_{name}": f"(not|un|non|no|without){subject}{_CORRECTED}|{subject}(un|not){_CORRECTED}"
        f"|(not|un){_CORRECTED}for{subject}",
        name: f"{subject}{_CORRECTED}|{_CORRECTED}(for)?{subject}",
    }


_METABOLITES = "(radio)?(metabolites?|metab|met)"
_PHRASES = (
    _corrections("decay", "(physical|radioactive)?decay")
    | _corrections("dispersion", "disp(ersion)?")
    | _corrections("metabolites", _METABOLITES)
)
# The longer of two that begin alike comes first.
_WORDS = [
    *_PHRASES.items(),
    ("not_decay", "ascounted|ndc"),
    ("decay", "dc"),
    ("parent_fraction", "ppf"),
    ("parent", "parent|intact|unchanged|unmetaboli[sz]ed|authentic"),
    ("input", "aif|(arterial)?inputfunction"),
    ("vein", "(arteriali[sz]ed)?venous|arteriali[sz]ed|vein|ven"),
    ("artery", "arterial|artery|art"),
    ("blood_over_plasma", "bpr"),
    ("plasma_over_blood", "pob"),
    ("plasma", "plasma|cpl|cp"),
    ("whole", "whole"),
    ("blood", "blood|wb|cbl|cb"),
    ("fraction", "fractions?|frac|percent(age)?|pct|ratio|unitless"),
    ("over", "over"),
    ("total", "total"),
    ("activity", "(radio)?activity|conc(entration)?"),
    ("metabolite", _METABOLITES),
    ("corrected", f"(un|not)?{_CORRECTED}|input"),
    ("", "samples?|measured|values?|tracer|compound|ligand|curve|data|manual|discrete|continuous"),
    ("", "auto(sampler|matic)?|abss|fit(ted)?|interp(olated)?|mean|and|in|of|to"),
]
_WORD = re.compile("|".join(f"(?P<w{n}>{form})" for n, (_, form) in enumerate(_WORDS)))
_ABOUT_BLOOD = re.compile("plasma|blood|parent|metab")
# What a laboratory notes beside the activity.
_OTHER = re.compile("weight|volume|mass|glucose|matocrit|polar|lipophilic|recovery|pressure|time")
_UNIT = re.compile(
    r"(?<![a-z])(?:[kmg]?bq|[nmu\u00b5\u03bc]ci|dpm|cp[sm]|counts|%\s*id|suv(?:bw)?|[np]mol"
    r"|g(?=/ml)|a\.u\.|arb(?:itrary)?)"
    r"(?:(?:[/_.\s\u00b7]|per)+(?:m?l|[u\u00b5\u03bc]l|ccm?|cm\^?[3\u00b3]|g|s|sec|min)"
    r"(?:\^?-1)?(?![a-z]))*(?![a-z])"
)


def _tags(words: str) -> list[str] | None:
    """None if any of the words is unknown."""
    letters, tags, at = re.sub(r"[\W\d_]", "", words), [], 0
    while at < len(letters):
        match = _WORD.match(letters, at)
        if match is None:
            return None
        tags.append(_WORDS[int(str(match.lastgroup)[1:])][0])
        at = match.end()
    return tags


def meaning_of_heading(heading: str) -> Meaning:
    words = heading.lower()[:200]
    unit = _UNIT.search(words)
    words = _UNIT.sub(" ", words)
    is_percent = bool(re.search("%|percent|pct", words))
    words = re.sub(r"%|[\[(]\s*1(/1)?\s*[\])]", " fraction ", words).replace("/", " over ")
    tags = _tags(words)
    if tags is None:
        is_about_blood = _ABOUT_BLOOD.search(words) and not _OTHER.search(words)
        said = meaning_of_text(heading)
        return replace(said, doubt="words" if is_about_blood else None, unit=unit and unit[0])
    found = _meaning([*tags, "activity"] if unit else tags)
    return replace(found, unit=unit[0] if unit else "%" if is_percent else None)


def meaning_of_name(stem: str) -> Meaning:
    """A file's name also has words for the study, and for the subject."""
    # As in the Turku PET Centre's ua1234ap, for arterial plasma.
    if match := re.fullmatch(r"[a-z]{1,3}\d+([av])([pb])", stem.lower()):
        return _meaning(
            [{"a": "artery", "v": "vein"}[match[1]], "plasma" if match[2] == "p" else "blood"]
        )
    words = re.split(r"[\W\d_]+", stem.lower())
    tags = _tags("".join(word for word in words if _tags(word) is not None or word in _LINKS))
    found = _meaning(tags or [])
    # A table that is merely named 'blood' often holds plasma.
    if found.holds == "whole-blood" and not re.search("whole|wb", stem.lower()):
        found = replace(found, holds=None)
    return found.over(meaning_of_text(stem))


_LINKS = ("not", "no", "non", "for", "decay", "disp", "dispersion")


def meaning_of_text(text: str) -> Meaning:
    """Free text tells the site and the corrections, but not what a series holds."""
    letters = re.sub(r"[\W\d_]", "", text.lower()[:2000])
    tags = [name for name, form in _PHRASES.items() if re.search(form, letters)]
    is_venous = bool(re.search("(?<!intra)venous|vein|arteriali[sz]ed", letters))
    is_arterial = bool(re.search("arter(y|ial(?!i[sz]ed))", letters))
    if is_venous != is_arterial:
        tags.append("vein" if is_venous else "artery")
    return _states(tags)


def _states(tags: list[str]) -> Meaning:
    def is_corrected(name: str) -> bool | None:
        return False if f"not_{name}" in tags else True if name in tags else None

    return Meaning(
        site="vein" if "vein" in tags else "artery" if "artery" in tags else None,
        is_decay_corrected=is_corrected("decay"),
        is_dispersion_corrected=is_corrected("dispersion"),
        is_metabolite_corrected=False if "total" in tags else is_corrected("metabolites"),
    )


def _meaning(tags: list[str]) -> Meaning:
    states = _states(tags)
    is_fraction = {"fraction", "over", "parent_fraction", "blood_over_plasma", "plasma_over_blood"}
    if is_fraction & set(tags):
        holds = _fraction(tags)
        return replace(states, holds=holds, doubt=None if holds else "fraction")
    if {"parent", "metabolites"} & set(tags):
        if "blood" in tags and "plasma" not in tags:
            return replace(states, doubt="words")
        return replace(states, holds="parent", is_metabolite_corrected=True)
    if "input" in tags:
        return replace(
            states, holds="plasma" if states.is_metabolite_corrected is False else "parent"
        )
    if "metabolite" in tags:
        return replace(states, doubt="words" if "activity" in tags else "fraction")
    if "blood" in tags and "plasma" not in tags:
        return replace(states, holds="whole-blood")
    if "corrected" in tags:
        return replace(states, doubt="corrected")
    if "blood" in tags and ("whole" in tags or "activity" not in tags):
        return replace(states, doubt="words")
    return replace(states, holds="plasma" if "plasma" in tags else None)


def _fraction(tags: list[str]) -> str | None:
    if "blood_over_plasma" in tags or "plasma_over_blood" in tags:
        return "plasma/blood" if "plasma_over_blood" in tags else "blood/plasma"
    if "parent" in tags or "parent_fraction" in tags:
        return None if "blood" in tags else "parent-fraction"
    if "plasma" not in tags or "metabolite" in tags:
        return None
    # PMOD calls the ratio of plasma to whole blood the plasma fraction.
    is_inverse = "blood" in tags and tags.index("blood") < tags.index("plasma")
    return "blood/plasma" if is_inverse else "plasma/blood"
