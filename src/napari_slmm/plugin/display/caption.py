"""The current frame's number and true time: on the canvas, and beside napari's slider."""

from typing import Any

import numpy as np
from qtpy.QtWidgets import QLineEdit

from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing
from napari_slmm.plugin.display.origin import origin_of

_COUNTER = "slmm_frame"


def refresh(viewer: Any) -> None:
    overlay, text = viewer.canvas.overlays["text"], frame_line(viewer, viewer.layers)
    if text != overlay.text and (text or overlay.text.startswith("Frame ")):
        overlay.update(
            {"text": text, "visible": bool(text), "position": "top_left", "font_size": 8}
        )


def frame_line(viewer: Any, layers: list[Any]) -> str:
    series = [layer for layer in _series(viewer, layers) if layer.visible]
    if not series or not 0 <= (at := _index(viewer, series[-1])) < series[-1].data.shape[0]:
        return ""
    numbers, count, timing = _frames_of(series[-1])
    if timing is None:
        return f"Frame {numbers[at]} of {count}, no timing"
    start, end = (_clock(times[at]) for times in (timing.frame_start, timing.frame_end))
    return f"Frame {numbers[at]} of {count}, {start} to {end} min"


def count_frames(viewer: Any, layers: list[Any]) -> None:
    """napari counts from 0. Its counter gives way to one with the numbers of every message."""
    series = sorted(_series(viewer, layers), key=lambda layer: layer.visible)
    try:
        slider = viewer.window._qt_viewer.dims.slider_widgets[-4]
        theirs = (slider.curslice_label, slider.totslice_label)
    except (AttributeError, IndexError):
        return
    if (counter := slider.findChild(QLineEdit, _COUNTER)) is None:
        counter = QLineEdit(objectName=_COUNTER, toolTip="The frame, from 1 as in the file")
        counter.setFixedWidth(84)
        counter.returnPressed.connect(lambda: _go_to(viewer, counter))
        slider.layout().addWidget(counter)
    counter.setVisible(bool(series))
    for label in theirs:
        label.setVisible(not series)
    if series:
        (numbers, count, _), at = _frames_of(series[-1]), _index(viewer, series[-1])
        counter.setProperty("numbers", numbers)
        counter.setText(f"{numbers[at]} of {count}" if 0 <= at < len(numbers) else "")


def _go_to(viewer: Any, counter: QLineEdit) -> None:
    if (typed := counter.text().strip().partition(" ")[0]).isdecimal():
        nearest = np.abs(np.array(counter.property("numbers"), float) - float(typed)).argmin()
        viewer.dims.set_point(viewer.dims.ndim - 4, int(nearest))


def _series(viewer: Any, layers: list[Any]) -> list[Any]:
    origins = {layer: origin_of(layer) for layer in layers if layer.ndim == 4 <= viewer.dims.ndim}
    return [layer for layer, origin in origins.items() if origin and (origin.scan or origin.result)]


def _index(viewer: Any, layer: Any) -> int:
    return round((viewer.dims.point[-4] - layer.translate[0]) / layer.scale[0])


def _frames_of(layer: Any) -> tuple[list[int], int, Timing | None]:
    """Their numbers in the file, which may have had more, how many that had, and their times."""
    origin, n_frames = origin_of(layer), layer.data.shape[0]
    assert origin is not None
    source = origin.scan or origin.result
    assert source is not None
    if isinstance(source, Scan):
        dropped = source.past.dropped
    else:
        dropped = (source.inputs.get("frames") or {}).get("left_out") or []
    count = n_frames + len(dropped)
    numbers = [number for number in range(1, count + 1) if number not in dropped]
    return numbers, count, source.timing if len(source.timing or ()) == n_frames else None


def _clock(seconds: float) -> str:
    minutes, rest = divmod(abs(round(seconds, 1)), 60)
    return f"{'-' if seconds < 0 else ''}{minutes:.0f}:{rest:04.1f}".removesuffix(".0")
