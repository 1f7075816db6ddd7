"""Calls to the public API that can be run, and written out as the script that repeats them."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

import napari_slmm
from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing
from napari_slmm.core.volume import Volume
from napari_slmm.io import atomic
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.io.saved.documents import sidecar_json

_VARIABLES = {
    "analyse": "analysis",
    "initialize": "start",
    "reassign": "start",
    "unmix": "result",
    "realign": "realigned",
    "register": "registration",
    "segment": "segmentation",
    "quantify": "quantities",
    "check_frames": "findings",
    "analyse_study": "group",
    "run_batch": "scans",
}
# How results and registered images came about: a step, and the way from its value to them.
_made: WeakKeyDictionary[Any, tuple["Step", str]] = WeakKeyDictionary()


def remember(value: Any, step: "Step", access: str = "") -> None:
    # The step's own value would keep the key alive for ever.
    _made[value] = (Step(step.function, step.arguments), access)


def step_of(value: Any) -> "Step | None":
    return _made[value][0] if value in _made else None


@dataclass(eq=False)
class Step:
    """`function(**arguments)`. An argument may itself be a step; `value` is set once run."""

    function: str
    arguments: dict[str, Any]
    value: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.arguments = {key: value for key, value in self.arguments.items() if value is not None}

    def run(self) -> Any:
        if self.value is None:
            given = {k: v.run() if isinstance(v, Step) else v for k, v in self.arguments.items()}
            if self.function == "reassign":
                self.value = given["start"].reassign(given["names"])
            else:
                self.value = getattr(napari_slmm, self.function)(**given)
        return self.value

    def on(self, shared: dict[str, Any]) -> "Step":
        """The step on other shared inputs, such as the scan; itself if they have not changed."""
        changes = {k: v.on(shared) for k, v in self.arguments.items() if isinstance(v, Step)}
        if "scan" in self.arguments:
            changes |= shared
        if all(is_same(self.arguments.get(key), value) for key, value in changes.items()):
            return self
        return replace(self, arguments=self.arguments | changes, value=None)


def is_same(one: Any, other: Any) -> bool:
    if isinstance(one, Volume) and isinstance(other, Volume):
        return one is other or (
            one.grid.matches(other.grid) and np.array_equal(one.data, other.data)
        )
    if isinstance(one, Scan) and isinstance(other, Scan) and one is not other:
        alike = one.grid.matches(other.grid) and sidecar_json(one) == sidecar_json(other)
        is_still = (one.past.motion is None) == (other.past.motion is None)
        return alike and is_still and one.fingerprint == other.fingerprint
    if isinstance(one, Step) and isinstance(other, Step):
        return one.function == other.function and is_same(one.arguments, other.arguments)
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(is_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(is_same, one, other))
    return bool(one == other)


class Script:
    """The Python for steps. Inputs that no file holds are saved in `folder`, as `saved` lists."""

    def __init__(self, steps: Sequence[Step], folder: Path) -> None:
        self.saved: list[Path] = []
        self._folder = folder
        self._lines = ["import napari_slmm as slmm", ""]
        self._variables: list[tuple[Any, str]] = []
        for step in steps:
            self._expression(step, "result")
        if any(step.function == "run_batch" for step in steps):
            # The batch's workers import the script.
            body = textwrap.indent("\n".join(self._lines[2:]), "    ")
            self._lines[2:] = ['if __name__ == "__main__":', body]
        self.text = "\n".join(self._lines) + "\n"

    def _expression(self, value: Any, name: str) -> str:
        if isinstance(value, dict):
            items = (f"{key!r}: {self._expression(item, key)}" for key, item in value.items())
            return "{" + ", ".join(items) + "}"
        if isinstance(value, Timing):
            return f"slmm.Timing({value.frame_start.tolist()}, {value.frame_duration.tolist()})"
        if isinstance(value, list):
            return f"[{', '.join(self._expression(item, name) for item in value)}]"
        if isinstance(value, Result | Volume) and value in _made:
            return self._expression(_made[value][0], name) + _made[value][1]
        if isinstance(value, Scan) and value.source and value.history:
            return self._prepared_scan(value)
        if isinstance(value, Result):
            raise InputError(f"'{value.name}' has no scan at hand, or was made by a script.")
        if not isinstance(value, Step | Scan | Volume):
            return repr(str(value) if isinstance(value, Path) else value)
        for known, variable in self._variables:
            if is_same(known, value):
                return variable
        if isinstance(value, Step):
            return self._call(value, name)
        variable = self._expression(self._loader(value, name), name)
        self._variables.append((value, variable))
        return variable

    def _call(self, step: Step, name: str) -> str:
        """Add the line that runs a step, and give its variable."""
        name = _VARIABLES.get(step.function, "scan" if step.function == "load_pet" else name)
        taken = [v.rstrip("0123456789") for v in {variable for _, variable in self._variables}]
        name += str(taken.count(name) + 1) if name in taken else ""
        given = {key: self._expression(item, key) for key, item in step.arguments.items()}
        owner = given.pop("start") if step.function == "reassign" else "slmm"
        listed = [f"{key}={text}" for key, text in given.items()]
        line = f"{name} = {owner}.{step.function}({', '.join(listed)})"
        if len(line) > 100:
            line = "\n    ".join([f"{name} = {owner}.{step.function}(", *(f"{a}," for a in listed)])
            line += "\n)"
        self._lines.append(line)
        if name == "analysis":
            self._lines.append("result, quantities = analysis.result, analysis.quantities")
        self._variables.append((step, name))
        return name

    def _prepared_scan(self, scan: Scan) -> str:
        read = Step("load_pet", {"path": scan.source, **scan.load_options})
        dropped = scan.past.dropped
        if scan.past.motion is None:
            return f"{self._expression(read, 'scan')}.without_frames({dropped})"
        step = Step("realign", {"scan": read, "drop_frames": dropped or None})
        return f"{self._expression(step, 'scan')}.scan"

    def _loader(self, image: Scan | Volume, name: str) -> Step:
        if isinstance(image, Volume):
            source = image.source if image.registered is None else None
            path = source or self._keep(image, name)
            labels = image.labels if source else None
            return Step("load_mask" if labels else "load_image", {"path": path, "labels": labels})
        if image.source:
            return Step("load_pet", {"path": image.source, **image.load_options})
        return Step("load_pet", {"path": self._keep(image, "scan")})

    def _keep(self, image: Scan | Volume, name: str) -> Path:
        sidecar = sidecar_json(image) if isinstance(image, Scan) else ""
        digest = blake2b(image.grid.affine.tobytes() + sidecar.encode(), digest_size=8)
        for plane in image.data.T:
            digest.update(np.ascontiguousarray(plane).tobytes())
        path = self._folder / f"{name}-{digest.hexdigest()}.nii.gz"
        if sidecar:
            atomic.write_text(path.with_suffix("").with_suffix(".json"), sidecar, overwrite=True)
        with atomic.new_file(path, overwrite=True) as draft:
            write_nifti(draft, image.data, image.grid)
        self.saved.append(path)
        return path
