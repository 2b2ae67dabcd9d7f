"""The log-determinant of a sparse matrix and its exact derivative, on the host."""

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

SMALLEST_BLOCK = 32  # under this, Python's overhead outweighs the arithmetic


def selected_inverse(matrix: sparse.csr_array) -> tuple[float, sparse.csr_array]:
    """The log-determinant of a positive definite matrix, and its inverse at its own nonzeros.

    Reordered to bandwidth b, the matrix is block tridiagonal, and the recursion of Takahashi et
    al. (1973) takes O(n b²) time and O(n b) memory.
    """
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    entries = matrix.tocoo()
    rows, columns = np.argsort(order)[[entries.row, entries.col]]
    early, late = np.minimum(rows, columns), np.maximum(rows, columns)
    width = max(int(np.max(late - early)), SMALLEST_BLOCK)
    where = early // width, early % width, late - early // width * width

    blocks = np.zeros((-(-len(order) // width), width, 2 * width))
    blocks[:, np.arange(width), np.arange(width)] = 1  # fills out the last block
    blocks[where] = entries.data
    log_determinant = _invert_in_place(blocks)
    return log_determinant, sparse.csr_array((blocks[where], entries.coords), entries.shape)


def _invert_in_place(blocks: Float[np.ndarray, "block b 2*b"]) -> float:
    """Replace each diagonal block, and the one to its right, by those of the inverse."""
    width = blocks.shape[1]
    log_determinant, carried = 0.0, np.zeros((width, width))
    for block in blocks:
        root = scipy.linalg.cho_factor(block[:, :width] - carried)
        log_determinant += 2 * np.sum(np.log(np.diagonal(root[0])))
        inverse = scipy.linalg.cho_solve(root, np.eye(width))
        gain = inverse @ block[:, width:]
        carried = block[:, width:].T @ gain
        block[:] = np.hstack([inverse, gain])
    for block, following in zip(blocks[-2::-1], blocks[::-1], strict=False):
        coupling = -block[:, width:] @ following[:, :width]
        block[:, :width] -= coupling @ block[:, width:].T
        block[:, width:] = coupling
    return log_determinant
