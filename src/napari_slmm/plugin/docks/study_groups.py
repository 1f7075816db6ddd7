"""The Study dock's second page: the groups against the controls, as tables and as maps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QTabWidget

from napari_slmm.group.analysis import Group
from napari_slmm.group.options import GROUP_OPTIONS
from napari_slmm.plugin.controls import fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.table_room import TableRoom
from napari_slmm.plugin.controls.tables import TextTable
from napari_slmm.plugin.display.group_layers import TEMPLATE, Z_SCORE, group_layers, z_layer
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.steps import Step
from napari_slmm.plugin.viewer import OUTDATED
from napari_slmm.preparation.mni import MIDDLE
from napari_slmm.reporting import study_page


class GroupsPage:
    """`parts` are its widgets, from the top down."""

    def __init__(self, dock: Dock) -> None:
        self._dock = dock
        self.step: Step | None = None
        self._layers: dict[str, Any] = {}
        self.fields = {
            name: CheckBox(text=option.label, tooltip=option.help)
            if option.parse is None
            else fields.text_field(option.title, option.help, option.default or "none")
            for name, option in GROUP_OPTIONS.items()
        }
        self.fields["controls"].value = "group=control"
        self.tables = {
            "Regions": TextTable("Click a row to see each person's value", None),
            "Differences": TextTable("The surest come first", None),
            "Clusters": TextTable("Click a row to look at its peak", None),
            "Outliers": TextTable("The values that lie farthest from the controls'", None),
        }
        self.tabs = QTabWidget()
        for title, table in self.tables.items():
            self.tabs.addTab(table, title)
        self.plot = dock.new_plot(170, keeps_shape=False)
        self.room = TableRoom(dock, [self.tabs], (), self.plot, "Each person")
        self.patient = fields.Choice("z map of", "Against the controls, over the template")
        self._patient_form = fields.form(self.patient)
        self.parts = (
            fields.form(self.fields["controls"], self.fields["covariates"]),
            fields.row(self.fields["voxelwise"], self.fields["ipsilateral"]),
            fields.folded(
                "Options",
                fields.form(
                    *map(self.fields.__getitem__, ("sessions", "smoothing", "permutations"))
                ),
            ),
            self._patient_form,
            self.room,
        )
        self._patient_form.hide()
        self.tables["Regions"].itemSelectionChanged.connect(self._on_region)
        self.tables["Clusters"].itemSelectionChanged.connect(self._on_cluster)
        self.patient.changed.connect(lambda: dock.guarded(self._on_patient))

    @property
    def group(self) -> Group:
        assert self.step is not None
        return self.step.value

    def run(self, where: dict[str, Any]) -> None:
        """`where` has the data set, the folder of the results, and any filters."""
        options = {name: self._value_of(name) for name in GROUP_OPTIONS}
        step = Step("analyse_study", where | options | {"controls": options["controls"] or ""})

        def work() -> list[LayerData]:
            group = step.run()
            return group_layers(group.maps, group.norms.protocol.quantity) if group.maps else []

        self._dock.start(work, lambda layers: self._show(step, layers), is_of_subject=False)

    def _show(self, step: Step, layers: list[LayerData]) -> Iterator[None]:
        self.step, group = step, step.value
        self._dock.list_warnings()
        contents = (
            study_page.group_table(group),
            study_page.difference_table([row for row in group.differences if row["p"] == row["p"]]),
            study_page.cluster_table(group),
            study_page.outlier_table(group),
        )
        for at, (table, rows) in enumerate(zip(self.tables.values(), contents, strict=True)):
            table.show_rows(rows)
            self.tabs.setTabVisible(at, len(rows) > 1)
            yield
        self.room.offer(has_tables=True)
        self.tables["Regions"].selectRow(0)
        scans = list(group.maps.z_scores) if group.maps else []
        self.patient.offer(
            [("nobody", None), *((one.removesuffix("_pet"), one) for one in scans)], None
        )
        self._patient_form.visible = bool(scans)
        said = f"The norms of {len(group.norms.scans)} controls are in norms.json."
        self._dock.say(said, notes=group.notes)
        if layers:
            yield from self._show_layers(layers)
        if group.maps and group.maps.clusters:
            self.tabs.setCurrentWidget(self.tables["Clusters"])
            self.tables["Clusters"].selectRow(0)

    def _value_of(self, name: str) -> Any:
        option, value = GROUP_OPTIONS[name], self.fields[name].value
        if option.parse is None:
            return value or None
        return option.parse(value, f"'{option.title}'") if value.strip() else None

    def _show_layers(self, layers: list[LayerData]) -> Iterator[None]:
        """In the place of those of an earlier run. napari can crash when it removes a layer."""
        self._turn_to_maps()
        for name in self._layers.keys() - {data[1]["name"] for data in layers}:
            layer = self._layers[name]
            layer.visible = False
            if name != Z_SCORE and not layer.name.endswith(OUTDATED):
                layer.name += OUTDATED
        for data in layers:
            self._put(data)
            yield
        self._dock.scene.look_at_ras(MIDDLE)

    def _turn_to_maps(self) -> None:
        """They are a subject of their own, so no person's layers lie under them."""
        scene = self._dock.scene
        scene.show_scan(f"study {self.group.folder}", "group", None)
        self._layers = {name: one for name, one in self._layers.items() if one in scene.layers}

    def _put(self, data: LayerData) -> Any:
        scene, name = self._dock.scene, data[1]["name"]
        if name not in self._layers:
            self._layers[name] = scene.add(data)
            return self._layers[name]
        layer = self._layers[name]
        scene.put(layer, data)
        layer.name = layer.name.removesuffix(OUTDATED)
        layer.contrast_limits, layer.visible = data[1]["contrast_limits"], data[1]["visible"]
        return layer

    def _on_patient(self) -> None:
        maps, scan = self.group.maps, self.patient.value
        assert maps is not None
        self._turn_to_maps()
        if scan is not None:
            shown = self._put(z_layer(maps, scan))
            for name, layer in self._layers.items():
                layer.visible = layer is shown or name == TEMPLATE
        elif Z_SCORE in self._layers:
            self._layers[Z_SCORE].visible = False

    def _on_cluster(self) -> None:
        if (
            self.step
            and self.group.maps
            and (row := self.tables["Clusters"].chosen_row) is not None
        ):
            self._turn_to_maps()
            cluster = self.group.maps.clusters[row]
            self._dock.scene.look_at_ras(np.array([cluster[axis] for axis in "xyz"]))

    def _on_region(self) -> None:
        if self.step and (row := self.tables["Regions"].chosen_row) is not None:
            group = self.group
            self.room.paint(
                lambda f: study_page.plot_region(f.subplots(), group, group.labels[row])
            )
