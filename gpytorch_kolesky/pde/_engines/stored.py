"""Arrays as the plain tensors of a saved solution, and back."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
import torch
from torch import Tensor

MISFIT = "its arrays do not fit together"


def sparse_content(matrix: sparse.csr_array, name: str) -> dict[str, Tensor]:
    entries = matrix.tocoo()
    return {
        f"{name}_index": torch.tensor(np.stack(entries.coords)),
        f"{name}_values": torch.tensor(entries.data),
    }


def sparse_from(content: dict[str, Any], name: str, shape: tuple[int, int]) -> sparse.csr_array:
    entries = content[f"{name}_values"].double().numpy(), tuple(content[f"{name}_index"].numpy())
    return sparse.csr_array(entries, shape=shape)


def are_indices(indices: np.ndarray, points: np.ndarray) -> bool:
    """They will reach compiled loops, which check none."""
    return bool(0 <= indices.min() <= indices.max() < len(points))
