"""Subcommands that work on one scan."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from napari_slmm.cli import options as o
from napari_slmm.cli.console import print_table, progress_bar, say
from napari_slmm.cli.quantifying import print_findings
from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.findings import texts
from napari_slmm.core.options import QUANTIFY_OPTIONS, QuantifyOptions

if TYPE_CHECKING:
    from napari_slmm.core.scan import Scan
    from napari_slmm.pipeline.analysis import Analysis


_OF_BLOOD = {name: one for name, one in QUANTIFY_OPTIONS.items() if one.topic == "the blood"}
_TABLES = (".tsv", ".csv", ".txt", ".bld", ".crv", ".dft", ".dat", ".kbq")


@o.taking(o.READING | _OF_BLOOD | o.some(QUANTIFY_OPTIONS, "radionuclide"))
def info(
    pet: o.Pet,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    **given: Any,
) -> None:
    """Say how a scan is read: its shape, voxel size, units and frames.

    With --blood, or for tables of blood in the scan's place, also say which series are used.
    """
    from nibabel import aff2axcodes

    from napari_slmm.io.loading import load_pet
    from napari_slmm.io.saved.documents import timing_fields, without_nan

    asked = {name: given.pop(name) for name in QUANTIFY_OPTIONS if name in given}
    if all(path.suffix.lower() in _TABLES for path in pet):
        series, notes = _blood(asked | {"blood": [*pet, *asked.get("blood", ())]}, None)
        if as_json:
            print(json.dumps({"blood": without_nan(series), "notes": notes}))
        else:
            _print_blood(series, notes)
        return
    with progress_bar():
        scan = load_pet(pet, **given)
    series, notes = _blood(asked, scan) if asked else ((), ())
    facts = {
        "shape": list(scan.data.shape),
        "voxel_size": scan.grid.voxel_size.round(6).tolist(),
        "orientation": "".join(aff2axcodes(scan.affine)),
        "units": scan.units,
        **timing_fields(scan.timing),
        "injection_start": scan.injection_start,
        "decay_corrected": scan.decay_corrected,
        "half_life": scan.half_life,
        "tracer": scan.tracer,
        "suv_factor": scan.suv_factor,
        "decay_correction_time": scan.corrected_to,
    }
    is_stated = scan.states_injection or bool(scan.injection_start)
    if as_json:
        print(
            json.dumps(
                facts
                | {
                    "affine": scan.affine.tolist(),
                    "notes": (*scan.notes, *notes),
                    "injection_is_stated": is_stated,
                    "blood": without_nan(series),
                }
            )
        )
    else:
        facts |= {} if is_stated else {"injection_start": "unknown, and taken as 0"}
        rows = [(name.replace("_", " "), _plain(value)) for name, value in facts.items()]
        print_table([*rows, *(("note", note) for note in scan.notes)])
        _print_blood(series, notes)


def _blood(asked: dict[str, Any], scan: "Scan | None") -> tuple[Sequence[Any], Sequence[str]]:
    """A row for each series, and the notes."""
    from napari_slmm.pipeline.inspect_blood import inspect_blood

    found = inspect_blood(QuantifyOptions(**asked), scan)
    warn_all(found.warnings)
    return found.rows, (found.note, *texts(found.findings, "note"))


def _print_blood(series: Sequence[Any], notes: Sequence[str]) -> None:
    if series:
        from napari_slmm.reporting.tables import blood_table

        print_table(blood_table(series))
    for note in notes:
        say(f"Note: {note}")


def _plain(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(f"{item:g}" for item in value)
    return "unknown" if value is None else str(value)


@o.taking(o.ANALYSING, negatable=("realign", "register", "segment"))
def analyse(
    pet: o.Pet,
    out: Annotated[Path, Option(metavar="DIR", help="The result folder to write.")],
    report: Annotated[bool, Option("--report/--no-report", help="Write report.html.")] = True,
    settings: o.SettingsFile = None,
    assignments: o.Assignments = None,
    derived: o.Derived = False,
    overwrite: o.Overwrite = False,
    **given: Any,
) -> None:
    """Go from a subject's files to maps, tables and a report.

    It realigns, registers and segments as the inputs need, unmixes and quantifies. The reference
    region is the cerebellar cortex if the atlas has one. A static scan gives its SUVR.
    """
    asked = {"is_automatic": True, "derived": derived, "report": report}
    analysis = _run(pet, given, settings, assignments, asked, out, overwrite=overwrite)
    assert analysis.quantities is not None
    warn_all(analysis.warnings)
    for note in analysis.notes:
        say(f"Note: {note}")
    print_findings(analysis.quantities)
    print(f"Saved in {out}")


@o.taking(o.UNMIXING, negatable=("register",))
def unmix(
    pet: o.Pet,
    out: Annotated[Path, Option(metavar="DIR", help="The result folder to write.")],
    report: Annotated[bool, Option("--report", help="Also write report.html.")] = False,
    settings: o.SettingsFile = None,
    assignments: o.Assignments = None,
    derived: o.Derived = False,
    overwrite: o.Overwrite = False,
    **given: Any,
) -> None:
    """Unmix a dynamic scan into a result folder."""
    asked = {"is_quantified": False, "derived": derived, "report": report or "mri" in given}
    result = _run(pet, given, settings, assignments, asked, out, overwrite=overwrite).result
    assert result is not None
    warn_all(result.warnings)
    for note in result.notes:
        say(f"Note: {note}")
    print(f"Specific binding fills {result.figures.specific_ml:.1f} mL. Saved in {out}")


def _run(
    pet: list[Path],
    given: dict[str, Any],
    settings: Path | None,
    assignments: list[str] | None,
    asked: dict[str, bool],
    out: Path,
    *,
    overwrite: bool,
) -> "Analysis":
    from napari_slmm.pipeline.reading import reading

    with progress_bar(), reading(pet, given) as read_scan:
        from napari_slmm.pipeline.analysis import run

        plan = o.plan_from(given, settings, assignments, pet=pet, **asked)
        return run(plan, out, overwrite=overwrite, read_scan=read_scan)


@o.taking(
    o.READING
    | o.some(o.ANALYSING, "roi", "roi_labels", "mask", "fwhm", "preset", "n_components")
    | o.some(o.ANALYSING, "blood", "blood_column")
)
def basis(
    out: Annotated[Path, Option(metavar="FILE", help="The JSON file to write.")],
    pet: Annotated[list[Path] | None, Argument(metavar="[PET]", help="The scan.")] = None,
    nominal: Annotated[
        str | None, Option(metavar="RULE", help="The nominal TAC: percentile or minimum.")
    ] = None,
    curves: Annotated[Path | None, Option(metavar="TABLE", help="Learn from a table.")] = None,
    k3: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="Simulate over this range, per minute.")
    ] = None,
    k4: Annotated[str, Option(metavar="LOW[,HIGH]", help="Per minute.")] = "0.04",
    k1: Annotated[float, Option(help="In mL/mL per minute.")] = 0.16,
    k2: Annotated[float, Option(help="Per minute.")] = 0.13,
    overwrite: o.Overwrite = False,
    **given: Any,
) -> None:
    """Learn a basis from a scan, a simulation (--k3) or a table (--curves), and save it."""
    import napari_slmm as slmm
    from napari_slmm.io.loading import read_timing

    roi, timing, blood = (given.get(name) for name in ("roi", "timing", "blood"))
    if sum(source is not None for source in (roi, curves, k3)) > 1 or (blood and not k3):
        raise InputError("Give only one of --roi, --curves and --k3. --blood goes with --k3.")
    chosen: dict[str, Any] = {"n_components": given.get("n_components"), "nominal_rule": nominal}
    chosen = {name: value for name, value in chosen.items() if value is not None}
    with progress_bar():
        reading: dict[str, Any] = {name: given.get(name) for name in o.READING}
        scan = slmm.load_pet(pet, **reading) if pet else None
        frames = scan.since_injection if scan else timing and read_timing(timing).since_injection
        if curves:
            learnt = slmm.basis_from_curves(curves, frames or None, **chosen)
        elif k3 and frames:
            rates = {
                "k1": k1,
                "k2": k2,
                "k3": parsing.numbers(k3, "--k3"),
                "k4": parsing.numbers(k4, "--k4"),
            }
            chosen |= rates | {"blood": blood, "blood_column": given.get("blood_column")}
            is_sidecar = str(timing).lower().endswith(".json")
            learnt = slmm.simulate_basis(str(timing) if is_sidecar else scan or frames, **chosen)
        elif scan and not k3:
            region = slmm.load_mask(roi, labels=given.get("roi_labels")) if roi else None
            settings = slmm.Settings(
                fwhm=given.get("fwhm"), preset=given.get("preset", "auto"), **chosen
            )
            learnt = slmm.learn_basis(scan, region, mask=given.get("mask"), settings=settings)
        else:
            raise InputError("Give a scan, --curves, or --k3 with frames from a scan or --timing.")
    if learnt.is_empty:
        raise InputError("No specific binding was found, so there is no basis to save.")
    learnt.save(out, overwrite=overwrite)
    warn_all(learnt.warnings)
    for note in learnt.notes:
        say(f"Note: {note}")
    fraction = learnt.explained_variance[: learnt.components.shape[1]].sum()
    print(f"The basis explains {fraction:.0%} of the variance. Saved in {out}")
