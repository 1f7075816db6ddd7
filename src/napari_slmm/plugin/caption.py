"""The text on the canvas: the current frame's true time, and which side is which."""

from typing import Any

from napari_slmm.core.timing import Timing
from napari_slmm.plugin.geometry import AXIS_LABELS
from napari_slmm.plugin.origin import origin_of


def refresh(viewer: Any) -> None:
    ours = [layer for layer in viewer.layers if origin_of(layer)]
    overlay = viewer.canvas.overlays["text"]
    if not ours and not overlay.text.startswith(("Frame ", "Left: ")):
        return
    lines = [_frame_line(viewer, ours), _sides_line(viewer)] if ours else []
    text = "\n".join(filter(None, lines))
    overlay.update({"text": text, "visible": bool(text), "position": "top_left", "font_size": 8})


def frame_text(timing: Timing | None, frame: int, n_frames: int) -> str:
    if timing is None:
        return f"Frame {frame + 1} of {n_frames}, no timing"
    start, end = (_clock(times[frame]) for times in (timing.frame_start, timing.frame_end))
    return f"Frame {frame + 1} of {n_frames}, {start} to {end} min"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(abs(round(seconds, 1)), 60)
    return f"{'-' if seconds < 0 else ''}{minutes:.0f}:{rest:04.1f}".removesuffix(".0")


def _frame_line(viewer: Any, ours: list[Any]) -> str:
    series = [layer for layer in ours if layer.ndim == 4]
    if not series or viewer.dims.ndim < 4:
        return ""
    layer = max(reversed(series), key=lambda one: one.visible)
    origin, n_frames = origin_of(layer), layer.data.shape[0]
    source = origin and (origin.scan or origin.result)
    frame = round((viewer.dims.point[-4] - layer.translate[0]) / layer.scale[0])
    if not source or not 0 <= frame < n_frames:
        return ""
    timing = source.timing if source.timing and len(source.timing) == n_frames else None
    return frame_text(timing, frame, n_frames)


def _sides_line(viewer: Any) -> str:
    dims = viewer.dims
    axes = [axis - dims.ndim for axis in dims.displayed]
    if len(axes) != 2 or min(axes) < -3:
        return ""
    names = dict(
        zip(
            "SIAPLR",
            ("superior", "inferior", "anterior", "posterior", "left", "right"),
            strict=True,
        )
    )
    down, across = (AXIS_LABELS[axis] for axis in axes)
    vertical, horizontal = map(str, viewer.scene.camera.orientation2d)
    left, top = across[0 if horizontal == "right" else -1], down[0 if vertical == "down" else -1]
    return f"Left: subject's {names[left]}. Top: {names[top]}"
