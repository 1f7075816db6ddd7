"""The kinetic model, and the reference or the blood that drives it."""

from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.plugin.controls import fields, requests
from napari_slmm.plugin.controls.choices import Bound
from napari_slmm.plugin.controls.paths import PathField
from napari_slmm.plugin.record import OWN_REFERENCE
from napari_slmm.plugin.roles import content_in
from napari_slmm.plugin.scene import Scene
from napari_slmm.quantification.models import MODELS, PLASMA_MODELS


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
            "Tables (*.tsv *.csv *.txt *.crv)",
        )
        self.all = (self.model, self.reference, self.blood)
        self._bound = Bound(
            scene, model=self.model, reference=self.reference, blood=self.blood.text
        )

    def refresh(self) -> None:
        scene, mask = self._scene, self._scene.subject.roles["reference"]
        self._bound.refresh()
        self.blood.visible = self.model.value in PLASMA_MODELS
        self.reference.visible = self.model.value not in PLASMA_MODELS
        names = requests.region_names(scene) if mask is None else content_in(mask).names
        supervised = ["svca"] if scene.record.choices.norms.strip() else []
        usual = requests.usual_reference(scene) or f"all of '{mask.name}'"
        self.reference.offer([OWN_REFERENCE, *supervised, *usual_sets(names)], names, usual)
