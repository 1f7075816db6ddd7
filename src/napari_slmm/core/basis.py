"""The specific-binding TAC and the ways in which it may vary."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing
from napari_slmm.core.volume import Volume

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Basis:
    """The nominal TAC of specific binding, and the ways in which it varies.

    A basis that was learnt from a scan without specific binding is all zero.

    Attributes
    ----------
    nominal : ndarray (L,)
        In the units of its source.
    components : ndarray (L, Nv)
        V, each scaled so that its coefficient runs from 0 to about 1 over the learning set.
    explained_variance : ndarray
        The fraction of the set's variance along each principal component.
    curves : ndarray (n, L)
        A sample of the learning set.
    timing : Timing or None
        The frames, in seconds from the injection.
    notes, warnings : tuple of str
        Of the learning.

    Examples
    --------
    >>> slmm.learn_basis("pet.nii.gz", "lesion.nii.gz", fwhm=6).explained_variance[0]
    """

    nominal: np.ndarray
    components: np.ndarray
    explained_variance: np.ndarray
    curves: np.ndarray
    timing: Timing | None = None
    origin: str = "curves"
    """'mask', 'search', 'simulation' or 'curves'."""
    nominal_rule: str = "minimum"
    noise_share: float = 0.0
    """How much of the first component's variance noise alone would give."""
    brain_curve: np.ndarray | None = None
    """The mean TAC of the scan it was learnt from, by which it is scaled to another scan."""
    region: Volume | None = None
    """The voxels it was learnt from. This is not saved."""
    scan_fingerprint: str | None = None
    source: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def empty(cls, n_frames: int, n_components: int) -> "Basis":
        zeros = np.zeros((n_frames, n_components))
        return cls(zeros[:, 0], zeros, zeros[0], zeros.T[:0])

    @property
    def is_empty(self) -> bool:
        return not self.nominal.any()

    def plot(self) -> "Figure":
        """Draw the learning set, the nominal TAC, the components and the variance they explain."""
        from napari_slmm.pipeline.plotting import plot_basis

        return plot_basis(self)

    @documented
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the basis as JSON, for `load_basis` and ``--basis``.

        Parameters
        ----------
        path : path
            The file to write.
        {overwrite}

        Returns
        -------
        pathlib.Path
            The file.
        """
        from napari_slmm.io.saved.basis_file import save_basis

        return save_basis(self, Path(path), overwrite=overwrite)

    def on_frames(self, timing: Timing | None, n_frames: int) -> "Basis":
        """The same TACs on another scan's frames."""
        if timing is None or self.timing is None:
            if len(self.nominal) != n_frames:
                raise InputError(
                    f"The basis has {len(self.nominal)} frames and the scan has {n_frames}. "
                    "Both need frame timing for one to be resampled to the other."
                )
            return self
        if timing.matches(self.timing):
            return self
        matrix = resampling_matrix(self.timing, timing)
        return replace(
            self,
            nominal=matrix @ self.nominal,
            components=matrix @ self.components,
            curves=self.curves @ matrix.T,
            timing=timing,
            brain_curve=None if self.brain_curve is None else matrix @ self.brain_curve,
            notes=(*self.notes, "The basis was resampled to this scan's frames."),
        )


def resampling_matrix(source: Timing, target: Timing) -> np.ndarray:
    """Maps frame means on `source` to frame means on `target`, by linear interpolation."""
    from_injection = source.frame_start[0] <= 60
    if target.frame_mid[-1] > source.frame_end[-1] or (
        not from_injection and target.frame_mid[0] < source.frame_start[0]
    ):
        raise InputError(
            f"The TACs of the basis cover {source.frame_start[0]:g} to "
            f"{source.frame_end[-1]:g} s, and the scan runs from {target.frame_start[0]:g} to "
            f"{target.frame_end[-1]:g} s."
        )
    knots, values = source.frame_mid, np.eye(len(source))
    if from_injection:
        knots = np.concatenate([source.frame_start[:1], knots])
        values = np.pad(values, ((0, 0), (1, 0)))
    times = target.frame_start[:, None] + np.outer(target.frame_duration, np.arange(0.5, 16) / 16)
    return np.column_stack([np.interp(times, knots, row).mean(axis=1) for row in values])
