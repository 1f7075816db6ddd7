"""HTML pages from the package's templates. Everything that goes into them is escaped."""

import base64
import io
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("napari_slmm"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(**values)


def embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(
        image, format="png", dpi=100, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
