"""How near a table of regions or lesions comes to a twin's truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from napari_slmm.core.statistics import Z95
from napari_slmm.kinetics.logan import Logan
from simulated.twin import Twin

CEREBELLAR_CORTEX = (8, 47)
DEEP_NUCLEI = (10, 11, 12, 13, 17, 18, 26, 49, 50, 51, 52, 53, 54, 58)


def scored_labels(twin: Twin) -> list[int]:
    """The cortical parcels and the deep nuclei."""
    return [label for label in twin.regions if label in DEEP_NUCLEI or 1000 < label < 3000]


def logan_model(twin: Twin, regions: Mapping[int, np.ndarray]) -> Logan:
    """Against the cerebellar cortex among `regions`."""
    sizes = [np.count_nonzero(twin.labels.data == label) for label in CEREBELLAR_CORTEX]
    reference = np.average([regions[label] for label in CEREBELLAR_CORTEX], axis=0, weights=sizes)
    assert twin.scan.timing is not None
    return Logan(timing=twin.scan.timing, reference=reference).resolved(reference[:, None])


def logan(
    twin: Twin, curves: Mapping[int, np.ndarray], regions: Mapping[int, np.ndarray]
) -> dict[int, float]:
    """The DVR of `curves`, against the cerebellar cortex among `regions`."""
    values = logan_model(twin, regions).fit(np.column_stack(list(curves.values())))[0]
    return dict(zip(curves, values.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Score:
    """The `true` and the `found` DVR of some `labels`, and the standard errors that were given."""

    labels: np.ndarray
    true: np.ndarray
    found: np.ndarray
    stated: np.ndarray

    @classmethod
    def of(
        cls,
        labels: Sequence[int],
        true: Mapping[int, float],
        found: Mapping[int, float],
        stated: Mapping[int, float] | None = None,
    ) -> "Score":
        tables = (true, found, stated or {})
        columns = (np.array([table.get(label, np.nan) for label in labels]) for table in tables)
        return cls(np.array(labels), *columns)

    @property
    def errors(self) -> np.ndarray:
        return self.found / self.true - 1

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def cortex_bias(self) -> float:
        return float(self.errors[self.labels > 1000].mean())

    @property
    def slope(self) -> float:
        return float(np.polyfit(self.true, self.found, 1)[0])

    @property
    def coverage(self) -> float:
        """The share of the 95 % intervals that hold the truth."""
        return float(np.mean(np.abs(self.found - self.true) <= Z95 * self.stated))

    @property
    def width(self) -> float:
        """The standard errors over the real ones, each as a root mean square."""
        return float(np.sqrt(np.mean((self.stated / self.true) ** 2))) / self.rms
