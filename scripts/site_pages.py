"""The site's pages that are made when it is built: the README, and the docstrings' reference."""

from pathlib import Path

from mkdocs.structure.files import File

import napari_slmm

_REFERENCE = """# Functions and classes

This page is made from the docstrings. [Python](python.md) lists what later releases keep working.
"""


def on_files(files, config):
    readme = (Path(__file__).parents[1] / "README.md").read_text().replace("](docs/", "](")
    names = sorted(napari_slmm.__all__, key=lambda name: (name[0].isupper(), name))
    entries = [f"::: {getattr(napari_slmm, name).__module__}.{name}" for name in names]
    pages = {"index.md": readme, "api.md": "\n\n".join([_REFERENCE, *entries])}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files
