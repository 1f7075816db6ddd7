"""Segmenting a T1 into tissues and regions, and finding where it lies in MNI space."""

import shutil
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import ndimage

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.findings import Check, Finding, Messages, texts
from napari_slmm.core.grid import Grid, resample_mask
from napari_slmm.core.mni import SPACE, WARP_GRID, MniTransform
from napari_slmm.core.progress import Listener, report, reporting_to
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.volume import Segmented, Volume
from napari_slmm.io import atomic
from napari_slmm.io.files import PathArgument
from napari_slmm.io.images.nifti import write_displacements, write_nifti
from napari_slmm.io.loading import ImageArgument
from napari_slmm.io.saved import segmentation_record
from napari_slmm.io.saved.cache import digest_of, remembered
from napari_slmm.io.saved.documents import to_tsv
from napari_slmm.io.saved.result_folder import is_result
from napari_slmm.io.tables.label_names import FREESURFER
from napari_slmm.kernels.threads import quiet_blas
from napari_slmm.pipeline import inputs
from napari_slmm.pipeline.inputs import VolumeArgument
from napari_slmm.preparation import mni
from napari_slmm.preparation.mri.anatomy import check_transform
from napari_slmm.preparation.segmentation import checks, weights
from napari_slmm.preparation.segmentation.classes import FULL, Classified, classify
from napari_slmm.preparation.segmentation.labelling import Tissues, fill_lesions, freesurfers_labels
from napari_slmm.preparation.segmentation.network import MeshNet

RECORD = segmentation_record.RECORD
TRANSFORM = f"from-T1w_to-{SPACE}_xfm.nii.gz"
# A dark lesion of this many mL misleads the network about the tissue beside it.
_LARGE_ML = 5.0
PICTURE = "borders.png"
_MAPS = {"gray": "gray_probseg.nii.gz", "white": "white_probseg.nii.gz"}
_IN_MNI = f"mni/{segmentation_record.LABELS}", f"mni/{segmentation_record.NAMES}"
_FILES = (*segmentation_record.FILES, TRANSFORM, PICTURE, *_MAPS.values(), *_IN_MNI)


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation:
    """What `segment` gives. Its images lie on the T1's grid.

    Attributes
    ----------
    labels : Volume
        Desikan's parcels, the nuclei, white matter and ventricles, under FreeSurfer's numbers.
    gray, white : Volume
        The fraction of each voxel that is that tissue, from 0 to 1.
    t1 : Volume
        The image that was segmented.
    is_usable : bool
        False if it has failed, as on an image that is no T1.
    checks : tuple of Check
        What was measured of the T1, of the labels and of the transform.
    warnings, notes : tuple of str
        A warning must be read before the labels are trusted.

    Examples
    --------
    >>> found = slmm.segment("t1.nii.gz", roi="lesion.nii.gz")
    >>> found.to_mni("lesion.nii.gz").data.sum()
    >>> found.save("segmented")
    """

    t1: Volume
    is_usable: bool
    _labels: Volume
    _fractions: np.ndarray
    """As the labels, only in the box around the brain."""
    _transform: MniTransform

    def __repr__(self) -> str:
        return f"<Segmentation of '{self.t1.name}': {len(self.warnings)} warning(s)>"

    @cached_property
    def labels(self) -> Volume:
        return self._on_t1(self._labels)

    @cached_property
    def gray(self) -> Volume:
        return self._on_t1(self._maps["gray"])

    @cached_property
    def white(self) -> Volume:
        return self._on_t1(self._maps["white"])

    @property
    def checks(self) -> tuple[Check, ...]:
        return self._record.checks

    @property
    def warnings(self) -> tuple[str, ...]:
        return texts(self._record.findings, "warning")

    @property
    def notes(self) -> tuple[str, ...]:
        return texts(self._record.findings, "note")

    def to_mni(self, image: VolumeArgument) -> Volume:
        """Carry an image from the T1's space to the MNI template's grid of 1 mm.

        Parameters
        ----------
        image : path, nibabel image, Volume or ndarray (x, y, z)
            An array lies on the T1's grid. Masks and label maps keep their values, and any other
            image is interpolated.

        Returns
        -------
        Volume
            Of 197 x 233 x 189 voxels.
        """
        return self._transform.carried(inputs.as_volume(image, self.t1, "image"))

    @documented
    def save(self, folder: PathArgument, *, overwrite: bool = False) -> Path:
        """Write the labels, the tissue maps, the transform, and a picture of the borders.

        Parameters
        ----------
        folder : path
            It is made if need be.
        {overwrite}

        Returns
        -------
        pathlib.Path
            The folder.
        """
        folder = Path(folder)
        check_destination(folder, overwrite=overwrite)
        report("Saving")
        with atomic.together(), TemporaryDirectory() as scratch:
            self._write(Path(scratch))
            # The record comes last, and says that the rest is there.
            for name in sorted(_FILES, key=lambda name: name == RECORD):
                with atomic.new_file(folder / name, overwrite=overwrite) as draft:
                    shutil.move(Path(scratch, name), draft)
        return folder

    def _write(self, folder: Path) -> None:
        from napari_slmm.reporting.borders import borders_figure

        transform = self._transform
        segmentation_record.write_labels(
            self.labels,
            folder,
            t1=self.t1.source or self.t1.name,
            space=SPACE,
            affine_from_mni=transform.affine,
            grid={"shape": self.t1.grid.shape, "affine": self.t1.affine},
        )
        for tissue, name in _MAPS.items():
            write_nifti(folder / name, self._on_t1(self._maps[tissue]).data, self.t1.grid)
        write_displacements(folder / TRANSFORM, transform.whole_displacement(), WARP_GRID)
        carried = transform.carried(self._labels)
        (folder / _IN_MNI[0]).parent.mkdir()
        write_nifti(folder / _IN_MNI[0], carried.data, carried.grid)
        names = ((label, FREESURFER[label]) for label in carried.label_sizes if label)
        (folder / _IN_MNI[1]).write_text(
            to_tsv(["index", "name"], names), encoding="utf-8", newline=""
        )
        borders_figure(self.t1, self._labels).savefig(folder / PICTURE, dpi=130)

    @property
    def _record(self) -> Segmented:
        assert self._labels.segmented is not None
        return self._labels.segmented

    @property
    def _maps(self) -> dict[str, Volume]:
        return {
            tissue: replace(
                self._labels,
                data=one / np.float32(FULL),
                name=f"{self.t1.name} {tissue}",
                segmented=None,
            )
            for tissue, one in zip(_MAPS, self._fractions, strict=True)
        }

    def _on_t1(self, part: Volume) -> Volume:
        corner = np.rint((np.linalg.inv(self.t1.affine) @ part.affine)[:3, 3]).astype(int)
        whole = np.zeros(self.t1.grid.shape, part.data.dtype, order="F")
        whole[tuple(map(slice, corner, corner + part.data.shape))] = part.data
        return replace(part, data=whole, affine=self.t1.affine)


def check_destination(folder: Path, *, overwrite: bool) -> None:
    """Raise unless a segmentation may be saved there."""
    if is_result(folder):
        raise InputError(f"{folder} holds a result. Choose another folder.")
    atomic.check_outputs([folder / name for name in _FILES], [], overwrite=overwrite)


@documented
def segment(
    t1: Volume | ImageArgument,
    roi: VolumeArgument | None = None,
    *,
    progress: Listener | None = None,
) -> Segmentation:
    """Segment a T1 into gray and white matter and FreeSurfer's regions, and map it to MNI space.

    The network is brainchop's. Its weights are downloaded on first use, or read from the folder
    that the variable SLMM_MODELS names. A T1 that has been segmented before is taken from the
    user's cache.

    Parameters
    ----------
    t1 : path, nibabel image or Volume
        A T1-weighted MRI of about 1 mm: raw or skull-stripped, in any orientation and pose.
    roi : path, nibabel image, Volume or ndarray (x, y, z), optional
        A lesion mask in the T1's space. It is given the labels that its tissue would have in
        health, and does not distort the transform. An array lies on the T1's grid.
    {progress}

    Returns
    -------
    Segmentation
        With `labels` for the `anatomy` of `unmix`, and `gray` and `white` for its `tissue_maps`.

    Raises
    ------
    InputError
        If the image shows no human head, or the weights cannot be had.

    See Also
    --------
    analyse : Segments the T1 itself, if it is given no anatomy.

    Examples
    --------
    >>> slmm.segment("t1.nii.gz").save("segmented")
    """
    with reporting_to(progress), quiet_blas:
        if isinstance(t1, np.ndarray):
            raise InputError("The T1 must be a path, a nibabel image or a Volume(data, affine).")
        image = inputs.as_volume(t1, None, "T1")
        found = _segmented(image, inputs.optional_volume(roi, image, "lesion mask"))
    warn_all(found.warnings)
    return found


def _segmented(t1: Volume, roi: Volume | None) -> Segmentation:
    # Registration moves a T1 and changes nothing in it, so all is done where its file puts it.
    move = np.eye(4) if t1.registered is None else t1.registered
    still = Volume(t1.data, np.linalg.inv(move) @ t1.affine, t1.name)
    report("Reading")
    marked = (
        np.zeros(t1.grid.shape, bool)
        if roi is None
        else resample_mask(roi.filled, roi.grid, t1.grid)
    )
    large = _large_parts(replace(still, data=marked))
    key = digest_of(
        *weights.DIGESTS.values(),
        still.data,
        still.affine.round(3) + 0,
        np.packbits(large.data) if large else "",
    )
    found = remembered(
        Classified, key, lambda: classify(still, MeshNet.read(weights.weights_folder()), large)
    )
    tissues, messages = Tissues.of(found, still.grid), Messages()
    grid = Grid(tissues.grid.shape, move @ tissues.grid.affine, t1.space)
    box = tuple(map(slice, found.corner, found.corner + grid.shape))
    lesion = marked[box]
    if roi is not None and not lesion.any():
        messages.warn(
            "segmentation", f"The mask '{roi.name}' does not overlap the brain of '{t1.name}'."
        )

    report("Mapping the T1 to MNI space")
    gray, white = (Volume(one / np.float32(FULL), tissues.grid.affine) for one in tissues.fractions)
    transform = remembered(
        MniTransform,
        digest_of(key, np.packbits(lesion)),
        lambda: mni.find_transform(gray, white, found.from_mni, lesion),
    )
    image = np.nan_to_num(t1.data[box])
    filled = fill_lesions(tissues, lesion, image, transform) if lesion.any() else 0
    if filled:
        messages.note(
            "segmentation",
            f"In {filled:.1f} mL of the lesion mask, the labels are those of the other hemisphere, "
            "or of the template where both have a lesion.",
        )
    labels = replace(
        t1,
        data=freesurfers_labels(tissues, transform),
        affine=grid.affine,
        name=f"{t1.name} dseg",
        source=None,
    )
    checks.check_t1(t1, found, messages)
    is_usable = checks.check_labels(
        labels, t1.name, found, messages, has_lesion=filled >= _LARGE_ML
    )
    if is_usable:
        check_transform(transform, t1.name, messages)
    record = Segmented(weights.NAME, tuple(messages.findings), tuple(messages.checks))
    labels = replace(labels, segmented=record)
    return Segmentation(t1, is_usable, labels, tissues.fractions, transform.moved(move))


def _large_parts(mask: Volume) -> Volume | None:
    """Only these enter the network, so marking a small lesion repeats nothing of that."""
    if not mask.data.any():
        return None
    parts = ndimage.label(mask.data)[0]
    is_large = np.bincount(parts.ravel()) * mask.grid.voxel_ml >= _LARGE_ML
    is_large[0] = False
    return replace(mask, data=is_large[parts]) if is_large.any() else None


def with_segmentation(images: SubjectImages, *, as_atlas: bool) -> SubjectImages:
    """The images with their MRI's labels, maps and transform, or a warning that says why not.

    `as_atlas` keeps the labels out of the unmixing, and gives them only to the tables.
    """
    assert images.mri is not None
    try:
        with quiet_blas:
            found = _segmented(images.mri, images.roi)
        causes = () if found.is_usable else found.warnings
    except InputError as error:
        causes = (str(error),)
    if causes:
        said = f"'{images.mri.name}' was not segmented, so the run went on from the PET alone. "
        warning = Finding("segmentation", "warning", said + " ".join(causes))
        return replace(images, findings=(*images.findings, warning))
    images = replace(images, mni=found._transform)
    if as_atlas:
        return replace(images, atlas=images.atlas or found._labels)
    return replace(images, anatomy=found._labels, tissue_maps=found._maps | images.tissue_maps)
