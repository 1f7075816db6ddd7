"""The network's weights, which are brainchop's: found in a folder, or fetched from their makers."""

import os
from hashlib import sha256
from pathlib import Path

from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import DOWNLOADING, report
from napari_slmm.io.saved.cache import cache_folder

MODEL = "model30chan50cls"
COMMIT = "4c87885f3a2a8835e260d521dcec922b58d91d41"
NAME = f"brainchop's {MODEL} at {COMMIT[:7]}"
SOURCE = f"https://raw.githubusercontent.com/neuroneural/brainchop/{COMMIT}/public/models"
DIGESTS = {
    "model.json": "105db3a77c49fb3e7d59c6e9506981e13223b76dcd4c4b407640d422409e5353",
    "model.bin": "a7e597568dc7750c64cce8c64c4ca3ec7215716949efd741f19904da1baffa81",
}
_TIMEOUT_SECONDS = 15


def weights_folder() -> Path:
    """With the files of `DIGESTS`, checked. They are fetched unless SLMM_MODELS names a folder."""
    folder = _folder()
    for name in DIGESTS:
        if _is_right(folder / name):
            continue
        if os.environ.get("SLMM_MODELS"):
            fault = "is not the file that is needed" if (folder / name).exists() else "is missing"
            raise InputError(f"{folder / name} {fault}. {_how_to_get()}")
        _fetch(folder, name)
    return folder


def has_weights() -> bool:
    """Without fetching them."""
    return all(_is_right(_folder() / name) for name in DIGESTS)


def _folder() -> Path:
    own = os.environ.get("SLMM_MODELS")
    return (Path(own).expanduser() if own else cache_folder() / "models") / MODEL


def _is_right(path: Path) -> bool:
    try:
        content = path.read_bytes()
    except OSError:
        return False
    if path.suffix == ".json":
        # git on Windows changes the line ends of a clone.
        content = content.replace(b"\r\n", b"\n")
    return sha256(content).hexdigest() == DIGESTS[path.name]


def _fetch(folder: Path, name: str) -> None:
    import pooch

    source = (os.environ.get("SLMM_MODELS_URL") or SOURCE).rstrip("/")
    address = f"{source}/{MODEL}/{name}"
    report(DOWNLOADING)
    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
        pooch.retrieve(address, f"sha256:{DIGESTS[name]}", name, folder, downloader=downloader)
    except (OSError, ValueError) as error:
        raise InputError(
            f"The weights that segment a T1 could not be fetched from {source}: "
            f"{_cause(error, folder)}. {_how_to_get()}"
        ) from error


def _cause(error: Exception, folder: Path) -> str:
    import requests

    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code}"
    if isinstance(error, requests.RequestException):
        return "it cannot be reached"
    if isinstance(error, OSError):
        return f"{folder} cannot be written"
    return "what came has the wrong checksum"


def _how_to_get() -> str:
    return (
        f"Save {' and '.join(DIGESTS)} from {SOURCE}/{MODEL}/ in a folder named {MODEL}, and set "
        "SLMM_MODELS to the folder that holds it."
    )
