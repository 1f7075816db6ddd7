"""The PVC methods by name, and the one that was asked for."""

from napari_slmm.core.errors import InputError
from napari_slmm.core.options import QuantifyOptions
from napari_slmm.core.settings import Settings
from napari_slmm.quantification.pvc.base import PSF_WITHOUT_USE, NoPvc, Pvc
from napari_slmm.quantification.pvc.gtm import Gtm
from napari_slmm.quantification.pvc.slmm import Slmm

PVC_METHODS: dict[str, type[Pvc]] = {one.name: one for one in (Slmm, Gtm, NoPvc)}


def chosen_pvc(options: QuantifyOptions) -> type[Pvc]:
    usual = NoPvc if options.raw else Slmm
    method = PVC_METHODS.get(str(options.pvc or usual.name).lower())
    if method is None:
        raise InputError(f"pvc must be one of {', '.join(PVC_METHODS)}, not '{options.pvc}'.")
    if options.raw and method is not NoPvc:
        raise InputError(f"raw is the same as pvc none, and does not go with pvc {method.name}.")
    if options.fwhm is not None:
        if method is NoPvc:
            raise InputError(PSF_WITHOUT_USE)
        Settings().updated(fwhm=options.fwhm)
    return method
