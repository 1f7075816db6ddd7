"""The fields that several docks share: a subject's images, and the kinetic model."""

from typing import Any

from napari.layers import Labels

from napari_slmm.core.settings import PAPER_FWHM, PRESETS, SETTING_OPTIONS, Settings
from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.kinetics.models import MODELS, PLASMA_MODELS
from napari_slmm.plugin.controls import fields, requests
from napari_slmm.plugin.controls.choices import BoundFields, RoleChoice, ScanChoice
from napari_slmm.plugin.controls.fields import PathField
from napari_slmm.plugin.record import OWN_REFERENCE
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.subjects import content_in, has_anatomy

_LABELS_TIP = "The labels to use, by number or name, such as 17, 53. Empty for all of them"
_MRI_TISSUES = ("gray", "white")


def psf_field() -> Any:
    return fields.text_field(SETTING_OPTIONS["fwhm"].title, SETTING_OPTIONS["fwhm"].help)


def hint_psf(field: Any, scene: Scene) -> None:
    """Say what an empty field stands for. Only auto measures it, and surely only by an anatomy."""
    own, roles = scene.record.choices, scene.subject.roles
    if not Settings(method=own.method, preset=own.preset).is_auto:
        hint = f"assumed {PAPER_FWHM:g} if left empty"
    elif has_anatomy(roles) or requests.segments(scene):
        hint = "measured if left empty"
    else:
        hint = f"measured if it can be, or else {PAPER_FWHM:g}"
    field.native.setPlaceholderText(hint)


def atlas_choice(scene: Scene) -> RoleChoice:
    tooltip = "A label map whose regions each get a TAC and a row"
    return RoleChoice(scene, "atlas", "Atlas", tooltip, "the MRI's labels")


class Inputs:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self.scan = ScanChoice(scene)
        self.roi = RoleChoice(
            scene, "roi", "Lesion", "Where binding may be, on any grid", "none: search for it"
        )
        self.roi_labels = fields.text_field("labels", _LABELS_TIP, "all")
        self.anatomy = RoleChoice(
            scene, "anatomy", "MRI labels", "A label map of FreeSurfer, BIDS, FSL or SPM"
        )
        self.atlas = atlas_choice(scene)
        self.maps = {
            tissue: RoleChoice(
                scene,
                tissue,
                f"{tissue.capitalize()} map",
                f"A mask or probability map of {tissue}",
            )
            for tissue in requests.TISSUE_ROLES
        }
        self.mask = RoleChoice(scene, "mask", "Brain", "The brain mask, on any grid", "automatic")
        self.mask_labels = fields.text_field("labels", _LABELS_TIP, "all")
        self.fwhm = psf_field()
        self.preset = fields.Choice(
            "Preset",
            "auto sets everything from the scan. paper is the method as published",
            [(preset, preset) for preset in PRESETS],
        )
        names = ("roi_labels", "mask_labels", "fwhm", "preset")
        self._bound = BoundFields(scene, **{name: getattr(self, name) for name in names})
        guides = (self.anatomy, *self.maps.values(), self.atlas)
        self._layers = (self.roi, *guides, self.mask)
        self.form = fields.form(self.scan, self.roi, self.roi_labels, *guides)
        self.form.extend([self.mask, self.mask_labels, self.fwhm, self.preset])

    def refresh(self, *, all_maps: bool = False, with_atlas: bool = False) -> None:
        roles = self._scene.subject.roles
        self.scan.refresh()
        hint_psf(self.fwhm, self._scene)
        self._bound.refresh()
        for choice in self._layers:
            choice.refresh(roles)
        for choice, labels in ((self.roi, self.roi_labels), (self.mask, self.mask_labels)):
            labels.visible = choice.value is not None and (
                bool(labels.value) or _has_labels(choice.value)
            )
        has_labels = roles["anatomy"] is not None
        self.anatomy.visible = has_labels or None in (roles["gray"], roles["white"])
        self.atlas.visible = with_atlas or roles["atlas"] is not None
        for tissue, choice in self.maps.items():
            is_usual = tissue in _MRI_TISSUES and not has_labels
            choice.visible = all_maps or is_usual or choice.value is not None

    def read(self) -> dict[str, Any]:
        return requests.input_arguments(self._scene)


def _has_labels(layer: Any) -> bool:
    return isinstance(layer, Labels) and not layer.multiscale and bool(layer.data.max() > 1)


class ModelFields:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self.model = fields.Choice(
            "Model", "The kinetic model", [(one.menu_title(), key) for key, one in MODELS.items()]
        )
        self.reference = fields.NameField(
            "Reference", "What every value is relative to: names or numbers, between commas"
        )
        self.blood = PathField(
            "Blood",
            "Arterial samples, or bloodstream's input. Several tables go between semicolons",
            "Tables (*.tsv *.csv *.txt *.crv *.bld *.dft *.dat *.kbq)",
        )
        self.all = (self.model, self.reference, self.blood)
        self._bound = BoundFields(
            scene, model=self.model, reference=self.reference, blood=self.blood.text
        )

    def refresh(self) -> None:
        scene, mask = self._scene, self._scene.subject.roles["reference"]
        self._bound.refresh()
        self.blood.visible = self.model.value in PLASMA_MODELS
        self.reference.visible = self.model.value not in PLASMA_MODELS
        names = requests.region_names(scene) if mask is None else content_in(mask).names
        supervised = ["svca"] if scene.record.choices.get("norms").strip() else []
        usual = requests.default_reference(scene) or f"all of '{mask.name}'"
        self.reference.offer([OWN_REFERENCE, *supervised, *usual_sets(names)], names, usual)
