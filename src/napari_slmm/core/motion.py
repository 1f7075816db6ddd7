"""How the head moved during a scan."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat, mat2euler

COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
# Distances are means over a sphere of this radius in mm, which is about where the cortex lies.
_RADIUS = 65.0
# A head that strays less than this, in mm, counts as still: the estimate is no more exact.
_STILL = 0.7
_SPHERE = np.vstack([np.eye(3), -np.eye(3)])


@dataclass(frozen=True, eq=False)
class Motion:
    """`parameters` (frames, 6): where the head lay in each frame, from where it lay at first.

    They are mm along R, A and S, and then radians about those axes through `centre`. `size` is
    that of the head, with an adult's at 1.
    """

    parameters: np.ndarray
    centre: np.ndarray
    size: float = 1.0
    error: float | None = None
    """In mm: the standard error of the least sure pose."""

    @classmethod
    def of(cls, matrices: np.ndarray, centre: np.ndarray, size: float = 1.0) -> "Motion":
        rows = [
            [*(apply_affine(m, centre) - centre), *mat2euler(m[:3, :3])[::-1]] for m in matrices
        ]
        return cls(np.array(rows), centre, size)

    @property
    def matrices(self) -> np.ndarray:
        return np.array([rigid_matrix(row, self.centre) for row in self.parameters])

    @property
    def distances(self) -> np.ndarray:
        """How far the cortex lay from its first place in each frame, in mm."""
        return np.array([mean_displacement(matrix, self._cortex) for matrix in self.matrices])

    @property
    def is_still(self) -> bool:
        """Whether it is too slight for any frame to be realigned."""
        return bool(self.distances.max() < _STILL * self.size)

    @property
    def framewise_displacement(self) -> np.ndarray:
        """Power's, as PETPrep has it: the sum of the six changes, with turns as arcs at 50 mm."""
        changes = np.abs(np.diff(self.parameters, axis=0)) @ [1, 1, 1, 50, 50, 50]
        return np.append(np.nan, changes)

    @property
    def _cortex(self) -> np.ndarray:
        return self.centre + _RADIUS * self.size * _SPHERE


def rigid_matrix(parameters: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The 4 x 4 matrix of three translations and three rotations about `centre`."""
    turn = euler2mat(*parameters[:2:-1])
    return from_matvec(turn, centre + parameters[:3] - turn @ centre)


def mean_displacement(matrix: np.ndarray, points: np.ndarray) -> float:
    return float(np.linalg.norm(apply_affine(matrix, points) - points, axis=1).mean())
