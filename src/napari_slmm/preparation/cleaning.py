"""From the scan as it was read to the frames that are analysed: checked, and realigned if asked."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.core.findings import Messages
from napari_slmm.core.motion import Motion
from napari_slmm.core.progress import report
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.wording import frames_named
from napari_slmm.preparation.displacement import is_volume, motion_if_still
from napari_slmm.preparation.frames import Overview, check_frames, roughness

ATTENUATION = "The mismatch between a moved head and its attenuation map is not corrected."
# In mm for an adult: a distance that is worth a warning.
_HARMFUL = 1.5
# Faults that make every later check meaningless.
_GROSS = ("order", "scales")


@dataclass(frozen=True, eq=False)
class Cleaned:
    """What `clean` gives, with the file's findings and its own."""

    scan: Scan
    messages: Messages

    @classmethod
    def of(cls, scan: Scan, settings: Settings, *, checks_motion: bool) -> "Cleaned":
        messages = Messages(scan.findings)
        return cls(clean(scan, settings, messages, checks_motion=checks_motion), messages)


def clean(scan: Scan, settings: Settings, messages: Messages, *, checks_motion: bool) -> Scan:
    """Leave out the frames that were named or hold no data, and realign the rest if asked."""
    if scan.n_frames == 1:
        return scan
    report("Checking the frames")
    if settings.drop_frames:
        scan = scan.without_frames(settings.drop_frames)
        messages.note("frames", f"Left out {frames_named(settings.drop_frames)}, as asked.")
    overview = Overview.of(scan)
    findings = check_frames(scan, overview)
    unrest = roughness(overview)
    said = f"The head's activity strays by {unrest:.1%} from a smooth course"
    messages.check("Frames", said, unrest, *(finding.message for finding in findings))
    left_out = [number for finding in findings for number in finding.left_out]
    if len(left_out) < scan.n_frames:
        scan = scan.without_frames(left_out)
        overview = overview.without(left_out)
    if scan.past.motion is None and settings.realign:
        scan = _realigned(scan, overview)
    if scan.past.motion is not None:
        messages.note("motion", realignment_note(scan))
        _check_realignment(scan.past.motion, messages)
    elif checks_motion and not any(finding.kind in _GROSS for finding in findings):
        _check_stillness(scan, overview, messages)
    return scan


def realignment_note(scan: Scan) -> str:
    motion = scan.past.motion
    assert motion is not None
    if scan.past.in_view is None:
        return f"The head kept within {motion.distances.max():.1f} mm, so no frame was realigned."
    return (
        f"The frames were realigned to the first minutes, by up to {motion.distances.max():.1f} mm "
        f"(frame {scan.past.kept[int(motion.distances.argmax())]}). {ATTENUATION}"
    )


def _check_realignment(motion: Motion, messages: Messages) -> None:
    error = motion.error
    if error is None:
        return
    warning = (
        f"Some frames are too noisy for their motion to be found to better than {error:.1f} mm. "
        "Look at the plot of the motion, and consider leaving them out."
    )
    said = f"The least sure frame's pose is known to {error:.2f} mm"
    messages.check("Motion", said, error, warning if error > _HARMFUL * motion.size else None)


def _realigned(scan: Scan, overview: Overview) -> Scan:
    if is_volume(overview) and (slight := motion_if_still(overview)):
        return scan.found_still(slight)
    from napari_slmm.preparation.motion import estimate_motion, without_motion

    return without_motion(scan, estimate_motion(scan))


def _check_stillness(scan: Scan, overview: Overview, messages: Messages) -> None:
    if not is_volume(overview):
        return
    if (motion := motion_if_still(overview)) is None:
        from napari_slmm.preparation.motion import estimate_motion

        motion = estimate_motion(scan)
    distances = motion.distances
    moved = np.array(scan.past.kept)[distances > _HARMFUL * overview.size]
    warning = None
    if moved.size:
        warning = (
            f"There is head motion: in {frames_named(moved.tolist())} it lies up to "
            f"{distances.max():.1f} mm from where it lay at first. Realign the scan (--realign)."
        )
    said = f"The head strays by up to {distances.max():.1f} mm"
    messages.check("Motion", said, distances.max(), warning)
