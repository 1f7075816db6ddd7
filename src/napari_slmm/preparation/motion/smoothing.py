"""A head's path through time, from poses that each have an error.

A head drifts, and now and then jerks. So the changes from frame to frame are taken to follow
Student's distribution, whose usual size is read from the poses themselves. A noisy frame then leans
on its neighbours, and a jerk that the noise cannot explain is left as it is.
"""

import numpy as np

# In mm for an adult: a turn counts by its arc at the cortex.
_ARM = 50.0
# In mm from one frame to the next, along each axis.
_DRIFTS = np.geomspace(0.03, 3, 15)
_FREEDOM = 3.0


def smoothed(
    parameters: np.ndarray, covariances: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """From poses (n, 6) and their covariances (n, 6, 6): the path, and each pose's error in mm."""
    count, arm = len(parameters), np.repeat([1, _ARM * size], 3)
    found = (parameters * arm).ravel()
    own = np.linalg.inv(covariances * np.outer(arm, arm) + 1e-6 * np.eye(6))
    precision = np.einsum("ij,iab->iajb", np.eye(count), own).reshape(6 * count, -1)
    changes = np.kron(np.diff(np.eye(count), axis=0), np.eye(6))

    def solved(drift: float) -> tuple[float, np.ndarray, np.ndarray]:
        path, doubt = found, np.zeros(count - 1)
        for _ in range(8):
            squares = (np.square(changes @ path).reshape(-1, 6).sum(axis=1) + doubt) / drift**2
            stiffness = (_FREEDOM + 6) / (_FREEDOM + squares)
            whole = precision + changes.T * np.repeat(stiffness, 6) @ changes / drift**2
            spread = np.linalg.inv(whole)
            path = spread @ precision @ found
            doubt = np.sum(changes @ spread * changes, axis=1).reshape(-1, 6).sum(axis=1)
        misfit = (path - found) @ precision @ (path - found) + np.trace(precision @ spread)
        prior = (_FREEDOM + 6) * np.log1p(squares / _FREEDOM).sum() + 12 * (count - 1) * np.log(
            drift
        )
        return misfit + prior + np.linalg.slogdet(whole)[1], path, spread.diagonal()

    _, path, variances = min(map(solved, _DRIFTS * size), key=lambda one: one[0])
    return path.reshape(-1, 6) / arm, np.sqrt(variances.reshape(-1, 6).sum(axis=1))
