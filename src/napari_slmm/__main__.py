"""`python -m napari_slmm` is the `slmm` command."""

from napari_slmm.cli import run

if __name__ == "__main__":
    run()
