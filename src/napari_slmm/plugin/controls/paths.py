"""A field for a file or a folder."""

from pathlib import Path

from magicgui.widgets import Container, PushButton

from napari_slmm.plugin.controls import dialogs, fields, typed


class PathField(Container):
    """For a file of some `kinds`, or without those for a folder."""

    def __init__(self, label: str, tooltip: str, kinds: str | None = None) -> None:
        self._kinds = kinds
        self.text = fields.text_field("", tooltip, "none")
        self.browse = PushButton(text="\u2026", tooltip=tooltip)
        super().__init__(
            widgets=[self.text, self.browse],
            layout="horizontal",
            labels=False,
            label=label,
            tooltip=tooltip,
        )
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        self.browse.clicked.connect(self._ask)

    @property
    def path(self) -> Path | None:
        return typed.path_in(self.text.value)

    def _ask(self) -> None:
        if self._kinds:
            chosen = dialogs.file_to_open(self.native, self.label, self._kinds)
        else:
            chosen = dialogs.folder(self.native, self.label)
        if chosen:
            self.text.value = str(chosen)
