"""ECAT 7 image volumes. nibabel supplies the layouts of the headers."""

from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nibabel import ecat

from napari_slmm.core.errors import InputError, blaming
from napari_slmm.core.progress import report
from napari_slmm.core.settings import MAX_FRAMES
from napari_slmm.core.timing import Timing
from napari_slmm.io import files
from napari_slmm.io.metadata import Metadata, StoredImage, dated_injection, decayed, tidy_units

_BLOCK = ecat.BLOCK_SIZE
_VOXEL_TYPES = {1: "u1", 5: "f4", 6: "i2", 7: "i4"}
_IMAGE_FILE_TYPES = (0, 2, 6, 7, 10)
_HEAD_FIRST_SUPINE = 3
_DECAY_BIT = 512
# In Bq. A smaller dosage is in mCi or MBq, and the header does not say which.
_LEAST_DOSE = 1e5
_MM_PER_CM = 10
# Where a matrix's number keeps these: the shift, and the bits.
_NOT_FRAMES = {"bed positions": (12, 0xF), "gates": (24, 0x3F)}


def read_ecat(path: Path) -> StoredImage:
    with files.open_image(path) as stream:
        if stream.read(7) != b"MATRIX7":
            raise InputError(f"{path} is not an ECAT 7 file: it lacks its header.")
        # The format is big-endian, but nibabel writes it in the machine's own order.
        order = ">" if _block(stream, 1)[46] == 0 else "<"
        main = np.frombuffer(_block(stream, 1), ecat.hdr_dtype.newbyteorder(order))[0]
        if main["file_type"] not in _IMAGE_FILE_TYPES or main["num_gates"] > 1:
            raise InputError(f"{path} holds sinograms, gates or corrections, not image frames.")
        numbers = _directory(stream, order, path)
        blocks = sorted(numbers)
        for part, (shift, bits) in _NOT_FRAMES.items():
            count = len({number >> shift & bits for number in numbers.values()})
            if count > 1:
                raise InputError(f"{path} holds {count} {part}. It is not a dynamic scan.")
        if len(blocks) < max(main["num_frames"], 1):
            raise InputError(
                f"{path} announces {main['num_frames']} frames, and holds {len(blocks)}."
            )
        layout = ecat.subhdr_dtype.newbyteorder(order)
        heads = [np.frombuffer(_block(stream, block), layout, 1)[0] for block in blocks]
        shape = _shape(heads[0])
        if any(_shape(head) != shape or head["data_type"] not in _VOXEL_TYPES for head in heads):
            raise InputError(f"{path} has frames of differing shapes, or of an unknown type.")
        types = [np.dtype(order + _VOXEL_TYPES[int(head["data_type"])]) for head in heads]
        files.check_claim(path, shape, blocks[-1] * _BLOCK + prod(shape) * types[-1].itemsize)
        data = files.allocate(path, (*shape, len(blocks)))
        by_time = np.argsort([head["frame_start_time"] for head in heads], kind="stable")
        calibration = _usable(main["ecat_calibration_factor"])
        frame = files.allocate(path, (*shape, 1))
        for index, place in enumerate(np.argsort(by_time)):
            stream.seek(blocks[index] * _BLOCK)
            files.read_into(stream, frame, types[index])
            scale = np.float32(calibration * _usable(heads[index]["scale_factor"]))
            # As dcm2niix and PET2BIDS do, whatever position the header gives.
            np.multiply(np.flip(frame[..., 0]), scale, out=data[..., place])
            report("Reading", index / len(blocks))
        files.read_to_end(stream)
    with blaming(path):
        metadata = _metadata(main, [heads[index] for index in by_time])
    names = (_text(main["patient_name"]), _text(main["patient_id"]))
    return StoredImage(data, _affine(heads[0]), metadata=metadata, identifiers=names)


def _block(stream: BinaryIO, number: int) -> bytes:
    stream.seek((number - 1) * _BLOCK)
    block = stream.read(_BLOCK)
    if len(block) < _BLOCK:
        raise EOFError
    return block


def _directory(stream: BinaryIO, order: str, path: Path) -> dict[int, int]:
    """Each matrix's number by its first block. The directory is a ring from the 2nd block on."""
    blocks: dict[int, int] = {}
    number = 2
    for _ in range(MAX_FRAMES // 31 + 1):
        rows = np.frombuffer(_block(stream, number), f"{order}i4").reshape(32, 4)
        if not 0 <= rows[0, 3] <= 31:
            break
        used = rows[1 : rows[0, 3] + 1].tolist()
        blocks |= {first: matrix for matrix, first, _, status in used if first > 2 and status >= 0}
        number = int(rows[0, 1])
        if number <= 2:
            return blocks
    raise InputError(f"{path} has a damaged directory of frames.")


def _shape(head: Any) -> tuple[int, ...]:
    return tuple(int(head[f"{axis}_dimension"]) for axis in "xyz")


def _usable(factor: Any) -> float:
    return float(factor) if np.isfinite(factor) and factor != 0 else 1.0


def _text(field: bytes) -> str:
    return field.split(b"\0")[0].decode("latin-1").strip()


def _affine(head: Any) -> np.ndarray:
    size, offset = (
        _MM_PER_CM * np.array([float(head[f"{axis}_{field}"]) for axis in "xyz"]).round(7)
        for field in ("pixel_size", "offset")
    )
    affine = np.diag([*size, 1.0])
    affine[:3, 3] = offset - size * (np.array(_shape(head)) - 1) / 2
    return affine


def _metadata(main: Any, heads: list[Any]) -> Metadata:
    start, duration = (
        np.array([head[field] for head in heads]) / 1000
        for field in ("frame_start_time", "frame_duration")
    )
    stated, warnings = main["ecat_calibration_factor"], []
    orientation = int(main["patient_orientation"])
    if orientation != _HEAD_FIRST_SUPINE:
        pose = ecat.patient_orient_codes.get(orientation, "Unknown_Orientation")
        warnings.append(
            f"The ECAT header gives the patient's position as "
            f"'{pose.removeprefix('ECAT7_').replace('_', ' ').lower()}'. It was read as head first "
            "supine. Check left, right, front and top against the MRI, and correct them with "
            "--flip, or in the Frame timing dock."
        )
    if _usable(stated) != stated:
        warnings.append(f"The ECAT calibration factor is {stated:g}, so it was not applied.")
    elif stated != 1 and main["calibration_unitS"] == 1:
        warnings.append(
            f"The ECAT header calls the data calibrated, yet has a calibration factor of "
            f"{stated:g}. It was applied; some tools leave it out. Abundances do not depend on it."
        )
    if any(_usable(head["scale_factor"]) != head["scale_factor"] for head in heads):
        warnings.append("Some ECAT frames have a scale factor of 0, and 1 was used for them.")
    corrected = any(
        h["corrections_applied"] & _DECAY_BIT or h["decay_corr_fctr"] > 1 for h in heads
    )
    dose, scan = int(main["dose_start_time"]), int(main["scan_start_time"])
    half_life = float(main["isotope_halflife"]) if main["isotope_halflife"] > 0 else None
    injection = None
    if dose and scan:
        length = float((start + duration).max())
        injection, cautions = dated_injection(float(dose - scan), True, length, half_life or 0)
        warnings += cautions
    return Metadata(
        tracer=_text(main["radiopharmaceutical"]) or None,
        dose=decayed(float(main["dosage"]), injection and -injection, half_life)
        if main["dosage"] > _LEAST_DOSE
        else None,
        weight=float(main["patient_weight"]) if main["patient_weight"] > 0 else None,
        timing=Timing(start, duration) if duration.any() else None,
        units=tidy_units(_text(main["data_units"])),
        injection_start=injection,
        decay_corrected=corrected or (False if heads[0]["corrections_applied"] else None),
        corrected_to=0.0 if corrected else None,
        half_life=half_life,
        warnings=tuple(warnings),
        notes=(
            "Each ECAT frame was multiplied by its scale factor, and by a calibration factor of "
            f"{_usable(stated):g}.",
        ),
    )
