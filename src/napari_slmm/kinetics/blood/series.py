"""Which series of a scan's blood go together, and bringing them to one decay time and unit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_slmm.core.blood import ACTIVITIES, KINDS, Kind, Series
from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.options import QuantifyOptions
from napari_slmm.core.wording import listed, some_of
from napari_slmm.io.metadata import unit_factor
from napari_slmm.kinetics.blood.outliers import judged

# In seconds. Carbon-11 decays by 1 % in this time.
_SAME_MOMENT = 18.0
# More than this fraction of odd samples are no slips.
_MOST_LEFT_OUT = 1 / 3
# In seconds: samples that lie further apart show no slope to speak of.
_MOST_GAP = 10.0
# In seconds: the half-life of carbon-11, with room for metabolites that build up in the blood.
_SHORT_LIVED = 1600.0


@dataclass(frozen=True)
class ImageDecay:
    """In seconds: the half-life, and the time after the injection that it is corrected to."""

    half_life: float | None = None
    corrected_to: float | None = None


class Ledger:
    """A scan's series. Each step puts those that it has changed in the place of the old ones."""

    def __init__(self, series: tuple[Series, ...], messages: Messages) -> None:
        self.all, self._messages = list(series), messages
        self.has_corrected_decay = False
        self.dispersion: float | None = None
        """The time constant that has been corrected for."""

    def of(self, *kinds: Kind) -> list[Series]:
        """Those that are still in use."""
        return [one for one in self.all if one.kind in kinds and not one.why_unused]

    def put(self, old: Series, new: Series) -> Series:
        self.all[self.all.index(old)] = new
        return new

    def leave(self, series: list[Series], why: str) -> None:
        for one in series:
            self.put(one, one.unused(why))

    def warn(self, *said: str | None) -> None:
        self._messages.warn("blood", *said)

    def note(self, *said: str | None) -> None:
        self._messages.note("blood", *said)

    @property
    def rows(self) -> tuple[dict[str, Any], ...]:
        return tuple(map(_row, sorted(self.all, key=lambda one: bool(one.why_unused))))


def _row(series: Series) -> dict[str, Any]:
    first, last = series.time[[0, -1]] / 60 if len(series) else (np.nan, np.nan)
    return {
        "file": series.file,
        "column": series.heading,
        "holds": KINDS[series.kind] if series.kind else None,
        "site": series.site,
        "unit": series.unit,
        "samples": len(series),
        "first_minute": float(first),
        "last_minute": float(last),
        "used": not series.why_unused,
        "remarks": series.why_unused or "; ".join(series.remarks) or None,
    }


def made_alike(ledger: Ledger, asked: QuantifyOptions, image: ImageDecay) -> None:
    """Leave in use the series of one vessel and of one way to the input, on equal terms."""
    _choose_site(ledger)
    for one in ledger.of(*KINDS):
        _judge(ledger, one)
    _choose_plasma(ledger)
    _correct_decay(ledger, asked.blood_decay, image)
    _correct_dispersion(ledger, asked.dispersion)
    activities = ledger.of("parent", "plasma") + ledger.of("blood")
    unit = next((one.unit for one in activities if one.unit), None)
    for one in activities:
        if unit and one.unit and (factor := unit_factor(one.unit, unit)) and factor != 1:
            ledger.put(one, one.times(factor).remarked(f"converted from {one.unit}", unit=unit))


def _choose_site(ledger: Ledger) -> None:
    """Veins lag behind the artery, and lie up to a third off it for as long as a scan lasts."""
    active = ledger.of(*ACTIVITIES)
    named = [one for one in active if one.is_named]
    if named and all(one.site == "vein" for one in named):
        others = [one for one in ledger.of(*KINDS) if one.site != "vein" and not one.is_named]
        ledger.leave(others, "a venous table was given")
    elif venous := [one for one in ledger.of(*KINDS) if one.site == "vein" and not one.is_stated]:
        ledger.leave(venous, "it is venous")
        names = some_of(one.name for one in venous)
        ledger.note(f"Venous samples are not merged with arterial ones: {names}.")
    if venous := [one for one in ledger.of(*ACTIVITIES) if one.site == "vein"]:
        ledger.warn(
            f"The input rests on venous blood, {some_of(one.name for one in venous)}. The models "
            "need arterial blood, and their values may be a third off."
        )


def _judge(ledger: Ledger, series: Series) -> None:
    beside = [one for one in ledger.of(*ACTIVITIES) if one.file == series.file]
    kept = ledger.put(series, judged(series, beside))
    odd = kept.left_out
    if odd is None:
        if not kept.values.any() and series.kind not in ("parent", "plasma"):
            ledger.leave([kept], "it holds only zeros")
        return
    if np.sum(odd.values > 0) > max(_MOST_LEFT_OUT * len(series), 2) or not len(kept):
        is_range = series.kind == "fraction" and (odd.values.max() > 1 or odd.values.min() < 0)
        cause = "is no fraction from 0 to 1" if is_range else "follows no smooth curve"
        raise InputError(
            f"{series.name} {cause}: {len(odd)} of its {len(series)} samples cannot be right, the "
            f"first at {odd.time[0] / 60:.3g} minutes. Empty the cells of those that were not "
            "measured."
        )
    scale = 100 if series.unit == "%" else 1
    samples = (
        f"{scale * value:.4g} at {time:g} s ({time / 60:.3g} min)"
        for time, value in zip(odd.time, odd.values, strict=True)
    )
    # Beside the parent in plasma, whole blood only fills the brain's vessels.
    tell = ledger.note if series.kind == "blood" and ledger.of("parent") else ledger.warn
    tell(
        f"In {series.name}, {some_of(samples, 5)} cannot lie on the curve of the other samples. "
        f"{'It was' if len(odd) == 1 else 'They were'} left out, as lost or mistyped."
    )


def _choose_plasma(ledger: Ledger) -> None:
    """The parent in plasma is the input, unless it was worked out for a few late samples only."""
    parents, totals = ledger.of("parent"), ledger.of("plasma")
    if parents and totals and not any(one.is_stated for one in parents):
        parent = max(parents, key=len)
        is_sparse = len(parent) < max(map(len, totals + ledger.of("blood"))) / 2
        first = min(one.time[0] for one in totals + ledger.of("blood"))
        if is_sparse and parent.time[0] > first + 60:
            ledger.leave([one for one in parents if one is not parent], "it misses the bolus")
            _as_fraction(ledger, parent, max(totals, key=len))
            return
    if parents:
        ledger.leave(totals + ledger.of("fraction", "ratio"), "the parent in plasma is given")


def _as_fraction(ledger: Ledger, parent: Series, total: Series) -> None:
    factor = unit_factor(parent.unit, total.unit) if parent.unit and total.unit else 1
    if ledger.of("fraction") or factor is None:
        ledger.leave([parent], "it misses the bolus")
        return
    fraction = parent.times(factor / np.maximum(total.at(parent.time), 1e-30))
    ledger.put(parent, fraction.remarked("divided by the plasma", kind="fraction", unit=None))


def _correct_decay(ledger: Ledger, stated: str | None, image: ImageDecay) -> None:
    """To the image's time. If that is unknown, it is taken to be the plasma's."""
    series = ledger.of("parent", "plasma") + ledger.of("blood")
    own = [0.0 if stated == "injection" else one.corrected_to for one in series]
    target = own[0] if image.corrected_to is None else image.corrected_to
    for one, corrected_to in zip(series, own, strict=True):
        is_counted = stated == "none" if stated else one.is_decay_corrected is False
        elapsed = (
            one.time if is_counted else target if stated == "image" else corrected_to
        ) - target
        half_life = image.half_life or one.half_life
        if half_life and np.any(elapsed):
            ledger.has_corrected_decay = True
            remark = f"corrected for decay to {_moment(target)}"
            ledger.put(one, one.times(2 ** (elapsed / half_life)).remarked(remark))
        elif is_counted:
            raise InputError(
                f"{one.name} is not corrected for decay, and the radionuclide is not known. Name "
                "it (--radionuclide)."
            )
        elif np.abs(elapsed).max() > _SAME_MOMENT:
            ledger.warn(
                f"The image is corrected for decay to {_moment(target)}, and the blood to "
                f"{_moment(corrected_to)}. The values are wrong by the decay between the two, "
                "until the radionuclide is named (--radionuclide)."
            )
    if stated is None and any(one.is_decay_corrected is None for one in series):
        ledger.note(
            f"The blood is taken to be corrected for decay, to {_moment(own[0])}. If it is as "
            "counted, or corrected to another time, say so (--blood-decay)."
        )
        whole = ledger.of("plasma") or ledger.of("blood")
        if whole and whole[0].is_decay_corrected is None:
            _check_decay(ledger, max(whole, key=lambda one: one.time[-1]), image.half_life)
    if image.corrected_to is None and stated != "image":
        ledger.note("The image does not say to which time it is corrected, and is taken to agree.")


def _check_decay(ledger: Ledger, series: Series, half_life: float | None) -> None:
    """Late in a scan, the blood's whole activity falls far slower than carbon-11 decays."""
    late = series.where((series.time >= max(series.time[-1] / 3, 1200)) & (series.values > 0))
    if len(late) < 3 or np.ptp(late.time) < 900 or (half_life or 0) > _SHORT_LIVED:
        return
    rate = -np.polyfit(late.time, np.log2(late.values), 1)[0]
    if rate * _SHORT_LIVED > 1:
        ledger.warn(
            f"Late in the scan, {series.name} halves every {1 / rate / 60:.0f} minutes, as blood "
            "does that is not corrected for decay. Say whether it is (--blood-decay)."
        )


def _moment(seconds: float) -> str:
    if abs(seconds) < 0.5:
        return "the injection"
    return f"{abs(seconds):.0f} s {'after' if seconds > 0 else 'before'} the injection"


def _correct_dispersion(ledger: Ledger, stated: float | None) -> None:
    """Tubing convolves the curve with an exponential, which adding its slope times tau undoes."""
    series = ledger.of(*ACTIVITIES)
    pumped = [one for one in series if one.is_continuous] or series
    for one in series:
        seconds = None if one.is_dispersion_corrected else one.dispersion
        if stated is not None:
            seconds = stated if one in pumped else None
        is_close = np.diff(one.time, append=np.inf) <= _MOST_GAP
        if not seconds or is_close.sum() < 5:
            continue
        if not 0 < seconds <= 60:
            raise InputError(f"{one.name} cannot have a dispersion constant of {seconds:g} s.")
        is_close |= np.roll(is_close, 1)
        values, close = one.values.copy(), one.where(is_close)
        smooth = ndimage.uniform_filter1d(
            close.values, 3 if one.is_continuous else 1, mode="nearest"
        )
        values[is_close] += seconds * np.gradient(smooth, close.time)
        remark = f"corrected for a dispersion of {seconds:g} s"
        corrected = replace(one, values=values, dispersion=seconds, is_dispersion_corrected=True)
        ledger.put(one, corrected.remarked(remark))
        ledger.dispersion = seconds


def still_dispersed(ledger: Ledger, stated: float | None) -> str | None:
    """A sentence, if an autosampler is known to need a correction that could not be made."""
    names = [
        one.name
        for one in ledger.of(*ACTIVITIES)
        if one.is_continuous and one.is_dispersion_corrected is False and one.dispersion is None
    ]
    if stated is not None or not names:
        return None
    return (
        f"{listed(names)} is not corrected for dispersion, and has no DispersionConstant. That "
        "raises vB and K1, though hardly VT or Ki. State it (--dispersion)."
    )
