"""The subject's tables, linked to the image: a row finds its place, and a click its row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from qtpy.QtWidgets import QTabWidget

from napari_slmm.core.volume import Volume
from napari_slmm.io.tables.label_sets import named_set
from napari_slmm.plugin.background import breathe, served
from napari_slmm.plugin.controls import fields, requests
from napari_slmm.plugin.controls.dock import Dock, StaleMark
from napari_slmm.plugin.controls.previews import preview
from napari_slmm.plugin.controls.table_room import TableRoom
from napari_slmm.plugin.controls.tables import TextTable
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import origin_of
from napari_slmm.plugin.display.result_layers import column_layer
from napari_slmm.plugin.record import Tables
from napari_slmm.plugin.viewer import make_room, raise_outlines, show_layers
from napari_slmm.quantification import quantities
from napari_slmm.quantification.quantities import TABLES, Quantities
from napari_slmm.quantification.rows import Row
from napari_slmm.reporting import fit_plots, plots, tables

_MARK = "chosen region"


class Findings:
    def __init__(self, dock: Dock) -> None:
        self._dock, self._scene = dock, dock.scene
        self._shown: Tables | None = None
        self._follows_click = False
        self.stale, self.plot = StaleMark(), dock.new_plot(170, keeps_shape=False)
        self.regions, self.sets, self.lesions = (
            TextTable("Click a row to go there, and see its fit", None) for _ in range(3)
        )
        self.zones = TextTable("Click a row to see binding against distance", None)
        self.models = TextTable("Of models with the same frames, the lowest AIC is favoured", None)
        self.tabs = QTabWidget()
        for name in (*TABLES, "models"):
            self.tabs.addTab(getattr(self, name), name.capitalize())
        self.find = fields.text_field("", "Keep the rows of this name or set", "find")
        self.paint = fields.Choice("", "Paint a column of the regions on the atlas")
        self.paint.native.setMinimumContentsLength(15)
        self.copy = PushButton(text="Copy", tooltip="Copy this table, with all of its columns")
        tools = (self.find, self.paint, self.copy)
        self.room = TableRoom(dock, (self.stale, self.tabs), tools, self.plot, "Fit")

        self.regions.itemSelectionChanged.connect(lambda: self._on_region("regions"))
        self.sets.itemSelectionChanged.connect(lambda: self._on_region("sets"))
        self.lesions.itemSelectionChanged.connect(self._on_lesion)
        self.zones.itemSelectionChanged.connect(self._on_zones)
        self.find.changed.connect(self._on_find)
        self.paint.changed.connect(self._on_paint)
        self.copy.clicked.connect(lambda: self.tabs.currentWidget().copy())
        dock.listen(self._scene.display.held, self._on_click)

    @property
    def _found(self) -> Quantities:
        assert self._shown is not None
        return self._shown.quantities

    def refresh(self) -> bool:
        """Returns whether other tables have come."""
        own = self._scene.subject.tables
        text = requests.out_of_date(requests.changed_since_tables(self._scene))
        if text != self.stale.text():
            self.stale.mark(text)
            self.tabs.setStyleSheet("QTableWidget { color: gray }" if text else "")
        self.room.offer(has_tables=own is not None)
        if own is self._shown:
            return False
        self._shown = own
        self.room.paint(None)
        if own:
            self._fill(own.quantities)
        return True

    def _fill(self, found: Quantities) -> None:
        self.regions.show_rows(tables.region_table(found), found.regions)
        self.sets.show_rows(tables.set_table(found), found.sets)
        self.lesions.show_rows(tables.lesion_table(found), found.lesions)
        self.zones.show_rows(tables.zone_table(found))
        self.models.show_rows(tables.model_table(found))
        for at in range(self.tabs.count()):
            self.tabs.setTabVisible(at, self.tabs.widget(at).rowCount() > 0)
        columns = {found.key: found.quantity, f"{found.key}_se": "standard error"}
        columns |= {
            key: one[0] for key, one in tables.further_columns(found, found.regions).items()
        }
        entries = [(f"Paint {title}", key) for key, title in columns.items()]
        self.paint.offer([("Paint a column\u2026", None), *entries], None)
        self.paint.visible, self.find.value = found.atlas is not None, ""
        is_of_lesions = found.lesions and found.atlas is None
        self.tabs.setCurrentWidget(self.lesions if is_of_lesions else self.regions)
        self._plot((found.lesions if is_of_lesions else found.regions)[0])

    def _on_find(self, text: str) -> None:
        for kind in ("regions", "sets") if self._shown else ():
            names = [row["name"] for row in getattr(self._found, kind)]
            members = named_set(text.strip(), names)
            word = text.strip().casefold()
            kept = {n for n, one in enumerate(names) if word in one.casefold() or one in members}
            getattr(self, kind).keep_rows(kept)

    def _on_paint(self, key: str | None) -> None:
        if key is None or (shown := self._shown) is None:
            return
        title = self.paint.current_choice.removeprefix("Paint ")

        def finish(data: LayerData) -> Iterator[Any]:
            yield from make_room(self._scene)
            shown.layers += show_layers(self._scene, [data])
            yield from raise_outlines(self._scene)

        self._dock.start(lambda: column_layer(shown.quantities, key, title), finish)

    def _on_region(self, kind: str) -> None:
        if self._shown is None or (at := getattr(self, kind).chosen_row) is None:
            return
        found, row = self._found, getattr(self._found, kind)[at]
        grid, shown = found.grid, self._shown
        assert grid is not None

        def locate() -> tuple[LayerData, tuple[int, ...] | None]:
            inside = quantities.voxels_of(found, row)
            data = preview(Volume(inside, grid.affine, _MARK, space=grid.space))
            data[1]["colormap"] = ["transparent", "white"]
            return data, quantities.middle_of(inside) if inside.any() else None

        self._plot(row)
        data, middle = served("Finding the region", locate, can_cancel=False)
        shown.layers += show_layers(self._scene, [data])
        breathe()
        if middle and not self._follows_click:
            self._scene.look_at(grid, middle)

    def _on_lesion(self) -> None:
        if self._shown and (at := self.lesions.chosen_row) is not None:
            self._go_to_lesion(at)
            self._plot(self._found.lesions[at])

    def _on_zones(self) -> None:
        if self._shown and (at := self.zones.chosen_row) is not None:
            found = self._found
            for layer in self._shown.layers:
                origin = origin_of(layer)
                if origin and origin.role == "zones":
                    layer.visible = True
                    self._scene.display.outline(layer)
            self._go_to_lesion(at)
            self.room.paint(lambda f: plots.plot_profile(f.subplots(), found, at + 1))

    def _go_to_lesion(self, at: int) -> None:
        if not self._follows_click:
            self._scene.look_at_ras(np.array([self._found.lesions[at][axis] for axis in "xyz"]))

    def _on_click(self) -> None:
        if self._shown is None or (grid := self._found.grid) is None:
            return
        voxel = geometry.voxel_at(grid, self._scene.viewer.dims.point, self._scene.tilt)
        if not all(0 <= at < size for at, size in zip(voxel, grid.shape, strict=True)):
            return
        rows = {
            getattr(self, kind): at for kind, at in quantities.rows_at(self._found, voxel).items()
        }
        if not rows:
            return
        if self.tabs.currentWidget() not in rows:
            self.tabs.setCurrentWidget(next(iter(rows)))
        self._follows_click = True
        self.tabs.currentWidget().choose_row(rows[self.tabs.currentWidget()])
        self._follows_click = False

    def _plot(self, row: Row) -> None:
        found = self._found
        tac = found.curve_of(row)
        if tac is None or len(tac) == 1:
            self.room.paint(None)
        else:
            self.room.paint(lambda f: fit_plots.plot_fit(f, found, found.name_of(row), tac))
