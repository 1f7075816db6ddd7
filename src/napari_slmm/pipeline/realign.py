"""Checking a scan's frames, and correcting them for the motion of the head."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.findings import Messages
from napari_slmm.core.motion import Motion
from napari_slmm.core.progress import Listener, report, reporting_to
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.io import atomic, files
from napari_slmm.io.files import PathArgument
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.io.saved import documents
from napari_slmm.kernels.threads import quiet_blas
from napari_slmm.pipeline import inputs
from napari_slmm.pipeline.inputs import ScanArgument
from napari_slmm.preparation import frames
from napari_slmm.preparation.cleaning import clean, realignment_note
from napari_slmm.preparation.frames import Overview


@documented
def check_frames(
    scan: ScanArgument, *, progress: Listener | None = None
) -> list[frames.FrameFault]:
    """Look for frames that are empty, repeated, out of order or on another scale.

    `unmix` does this too.

    Parameters
    ----------
    {scan}
    {progress}

    Returns
    -------
    list
        Empty for a clean scan. Each entry has its `kind`, its `frames` from 1, and a
        `message`.

    Examples
    --------
    >>> [fault.message for fault in slmm.check_frames("pet.nii.gz")]
    """
    with reporting_to(progress):
        scan = inputs.as_scan(scan)
        report("Checking the frames")
        return frames.check_frames(scan, Overview.of(scan))


@dataclass(frozen=True, eq=False)
class Realigned:
    """What `realign` gives.

    Attributes
    ----------
    scan : Scan
        The corrected scan (x, y, z, t).
    motion : Motion
        Its `parameters` (L, 6) are mm along R, A and S, and then radians about those axes.
        Its `distances` (L,) are how far the cortex had moved, in mm.
    in_view : ndarray (x, y, z) of bool
        The voxels that no frame lacks after the move.
    warnings : tuple of str
        Of the file, its frames and the motion.

    Examples
    --------
    >>> slmm.realign("pet.nii.gz").motion.distances.max()
    """

    scan: Scan
    motion: Motion
    in_view: np.ndarray
    warnings: tuple[str, ...]

    @property
    def note(self) -> str:
        return realignment_note(self.scan)

    @atomic.together()
    @documented
    def save(self, path: PathArgument, *, overwrite: bool = False) -> Path:
        """Write the scan, and beside it its sidecar, its motion and its mask of `in_view`.

        Parameters
        ----------
        path : path
            A .nii or .nii.gz file.
        {overwrite}

        Returns
        -------
        pathlib.Path
            The file.
        """
        image, sidecar, table, mask = outputs(Path(path), [self.scan.source], overwrite=overwrite)
        report("Saving")
        for file, data in ((image, self.scan.data), (mask, self.in_view)):
            with atomic.new_file(file, overwrite=True) as draft:
                write_nifti(draft, data, self.scan.grid, compress=file.suffix == ".gz")
        text = documents.sidecar_json(self.scan, Description=self.note)
        atomic.write_text(sidecar, text, overwrite=True)
        atomic.write_text(table, documents.motion_tsv(self.motion), overwrite=True)
        return image


@documented
def realign(
    scan: ScanArgument,
    *,
    drop_frames: Sequence[int] | None = None,
    progress: Listener | None = None,
) -> Realigned:
    """Bring every frame to where the head lay in the first minutes. A still scan is unchanged.

    Parameters
    ----------
    {scan}
    drop_frames : sequence of int, optional
        Frames to leave out, numbered from 1. Those that hold no data are always left out.
    {progress}

    Returns
    -------
    Realigned
        The corrected scan, and the motion.

    Examples
    --------
    >>> scan = slmm.realign("pet.nii.gz").scan
    """
    with reporting_to(progress), quiet_blas:
        scan = inputs.as_scan(scan)
        if scan.n_frames == 1:
            raise InputError(f"'{scan.name}' has one frame, so there is nothing to realign.")
        messages = Messages(scan.findings)
        settings = Settings().updated(realign=True, drop_frames=drop_frames)
        scan = clean(scan, settings, messages, checks_motion=False)
    warn_all(messages.warnings)
    motion, in_view = scan.past.motion, scan.past.in_view
    assert motion is not None
    in_view = np.ones(scan.grid.shape, bool) if in_view is None else in_view
    return Realigned(scan, motion, in_view, messages.warnings)


def outputs(path: Path, sources: Sequence[PathArgument | None], *, overwrite: bool) -> list[Path]:
    """The files that go by the name of `path`, once it is clear that they may be written."""
    stem, extension = files.split_name(path)
    if extension not in files.NIFTI:
        raise InputError(f"{path} must end in .nii.gz or .nii.")
    endings = (".json", "_motion.tsv", "_in_view.nii.gz")
    paths = [path, *(path.with_name(stem + ending) for ending in endings)]
    given = [Path(source) for source in sources if source]
    given += [sidecar for source in given for sidecar in files.siblings(source, ".json")]
    atomic.check_outputs(paths, given, overwrite=overwrite)
    return paths
