"""The site's pages that are made when it is built: the README, the notebook and the reference."""

from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbconvert import MarkdownExporter

import napari_slmm

_REFERENCE = """# Functions and classes

This page is made from the docstrings. [Python](python.md) lists what later releases keep working.
"""


def on_files(files, config):
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8").replace("](docs/", "](")
    readme = readme.replace("notebook.ipynb", "notebook.md")
    names = sorted(napari_slmm.__all__, key=lambda name: (name[0].isupper(), name))
    entries = [f"::: {getattr(napari_slmm, name).__module__}.{name}" for name in names]
    pages = {"index.md": readme, "api.md": "\n\n".join([_REFERENCE, *entries])}
    pages |= notebook_pages(Path(config.docs_dir, "notebook.ipynb"))
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def notebook_pages(path):
    """Its page and that page's pictures, as running it gives them."""
    notebook = nbformat.read(path, 4)
    with TemporaryDirectory() as folder:
        NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    text, made = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    return {
        f"{path.stem}.md": f"{text}\n[Download this notebook]({path.name}).\n",
        **made["outputs"],
    }
