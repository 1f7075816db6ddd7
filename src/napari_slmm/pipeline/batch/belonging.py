"""Whether a scan's files are its own: of its space, its session and its injection."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path

from napari_slmm.core.errors import InputError
from napari_slmm.core.option import files_named, given_in
from napari_slmm.core.options import INPUT_OPTIONS, MNI, QUANTIFY_OPTIONS
from napari_slmm.core.wording import some_of
from napari_slmm.group.members import Injection
from napari_slmm.io.loading import is_schedule
from napari_slmm.pipeline.analysis import ANALYSIS_OPTIONS, Plan
from napari_slmm.pipeline.batch.entities import Entities, entities_of, named_in, space_of
from napari_slmm.pipeline.steps.normalising import is_named_mni


def named_files(plan: Plan) -> dict[str, Path]:
    """Those that the options name, by a key such as 'roi' or 'blood 0'."""
    found = files_named(given_in(plan.inputs), INPUT_OPTIONS)
    if is_schedule(str(found.get("timing"))):
        del found["timing"]
    return found | files_named(given_in(plan.quantify) if plan.quantify else {}, QUANTIFY_OPTIONS)


def image_files(plan: Plan) -> dict[str, Path]:
    named = named_files(plan).items()
    return {key: path for key, path in named if ANALYSIS_OPTIONS[key.split()[0]].file == "image"}


def refuse_one_scans_blood(tables: list[str], root: Path) -> None:
    for table in tables:
        if "{" not in table and (Path(table).is_file() or (root / table).is_file()):
            raise InputError(
                f"{table} is one scan's blood, and cannot serve them all. Give a pattern with "
                "{sub}, or a data set's folder."
            )


def across_spaces(plan: Plan, own: Entities, copies: list[Entities]) -> str | None:
    """An image that names no space is the subject's own, and so fits no scan in a template's."""
    space, spaces = space_of(own), {space_of(copy) for copy in copies}
    for key, path in image_files(plan).items():
        named = entities_of(path)
        if key in ("atlas", "reference") and space in (None, "T1w") and _is_carried(plan, path):
            continue
        if "space" in named:
            theirs = space_of(named)
            fits = theirs == space or (_registers(plan) and {theirs, space} == {"T1w", None})
        else:
            theirs = next((one for one in ("T1w", None) if one in spaces), None)
            fits = len(spaces) == 1 or (space == theirs and theirs in spaces)
            if "sub" in named and space not in ("T1w", None):
                fits, theirs = False, "T1w"
        if not fits:
            here, there = (
                f"space-{one}" if one else "the scanner's space" for one in (space, theirs)
            )
            return (
                f"It lies in {here}, and {Path(path).name} in {there}. Give it its own with "
                "{space} in the pattern, or use --register on an MRI's."
            )
    return None


def _registers(plan: Plan) -> bool:
    if plan.inputs.register is not None:
        return plan.inputs.register
    return plan.inputs.mri is not None and (plan.is_automatic or plan.may_segment)


def _is_carried(plan: Plan, atlas: Path) -> bool:
    """Whether it lies in MNI space, and there is an anatomy to bring it to the subject."""
    given = plan.inputs
    is_in_mni = given.atlas_space == MNI or (given.atlas_space is None and is_named_mni(atlas.name))
    return is_in_mni and bool(plan.may_segment or given.anatomy or given.tissue_maps)


def across_sessions(plan: Plan, own: Entities, scanned: Collection[str | None]) -> str | None:
    """`scanned` are the sessions in which the person has a PET scan.

    An MRI may be of any session, and what was made of it goes with it.
    """
    images, named = image_files(plan), named_files(plan)
    of_mri = named_in(images["mri"]).get("ses") if "mri" in images else None
    for key, path in named.items():
        theirs = named_in(path)
        session = theirs.get("ses")
        is_other = session not in (None, own.get("ses")) and theirs.get("sub") in (None, own["sub"])
        if not is_other or "ses" not in own or key in ("mri", "basis", "norms", "atlas_names"):
            continue
        if key in images:
            if _registers(plan):
                fits = of_mri in (None, session)
            else:
                fits = space_of(own) is not None or session not in scanned
            if fits:
                continue
        return (
            f"{path.name} is named for ses-{session}, and this scan is of ses-{own['ses']}. "
            "Give it its own with {ses} in the pattern."
        )
    return None


def shared_blood(plans: Mapping[str, tuple[Injection, Plan]]) -> dict[str, str]:
    """By the names of those scans: why a table that would serve two injections serves neither."""
    users: dict[Path, dict[str, Injection]] = defaultdict(dict)
    for name, (injection, plan) in plans.items():
        for table in map(Path, (plan.quantify and plan.quantify.blood) or ()):
            if table.is_file():
                users[table][name] = injection
    return {
        name: f"{table.name} would be the blood of several injections: {some_of(scans, 4)}. "
        "Name it for the one that it is of, or choose that with --filter."
        for table, scans in users.items()
        if len(set(scans.values())) > 1
        for name in scans
    }
