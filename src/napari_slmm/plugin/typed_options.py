"""The options of a quantification as the forms hold them, in text."""

from typing import Any

from napari_slmm.core.options import OWN, QUANTIFY_OPTIONS, QuantifyOptions
from napari_slmm.core.parsing import as_labels, as_text
from napari_slmm.kinetics.models import usual_model
from napari_slmm.plugin.record import OWN_REFERENCE
from napari_slmm.quantification.pvc.methods import chosen_pvc

# The options that are typed as text. The others are layers, or are left to `with_usual_tables`.
TYPED_OPTIONS = {
    name: option
    for name, option in QUANTIFY_OPTIONS.items()
    if option.parse and option.file != "image" and name not in ("fwhm", "reference_labels")
}


def typed_request(request: dict[str, Any]) -> dict[str, str]:
    """A saved request, as the forms would have it."""
    typed = {
        name: "; ".join(value)
        if option.is_repeatable and isinstance(value, list)
        else as_text(value)
        for name, option in TYPED_OPTIONS.items()
        if (value := request.get(name)) is not None
    }
    typed["model"] = typed.get("model", usual_model(has_blood="blood" in request)).lower()
    typed["pvc"] = chosen_pvc(QuantifyOptions(pvc=request.get("pvc"), raw="raw" in request)).name
    reference = request.get("reference", OWN)
    labels = request.get("reference_labels", ())
    if labels:
        typed["reference"] = ", ".join(map(str, as_labels(labels)))
    elif isinstance(reference, str) and "blood" not in request:
        typed["reference"] = OWN_REFERENCE if reference == OWN else reference
    return typed
