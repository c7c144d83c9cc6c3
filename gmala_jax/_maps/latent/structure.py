"""Split the coordinates into hyperparameters and latent ones, whose Hessian should be sparse."""

import numpy as np

from gmala_jax._maps.latent.hyperparameters import find_hyperparameters
from gmala_jax._maps.latent.laplace import Laplace
from gmala_jax._maps.latent.partial_sums import PartialSums
from gmala_jax._maps.latent.probes import conditional_widths
from gmala_jax._maps.latent.sparsity import Sparsity, dense_rows, find_sparsity
from gmala_jax._maps.map import History

# Partial sums are tried only if the Cholesky factor has more entries than this for each coordinate.
_FEW_ENTRIES = 16


def find_structure(history: History) -> tuple[PartialSums | None, Laplace] | None:
    """Return the partial sums, if they halve the factor's entries, and Laplace's approximation.

    None if there is no hyperparameter, or no sparse factor.
    """
    widths = conditional_widths(history)
    if not len(hyperparameters := find_hyperparameters(history, widths)):
        return None
    latent = np.delete(np.arange(len(widths)), hyperparameters)
    plain = find_sparsity(history, latent, widths)
    num_entries = plain.factor.num_entries if plain else np.inf
    if num_entries > _FEW_ENTRIES * len(latent) and (summed := _in_sums(history, latent, widths)):
        sums, sparsity = summed
        if 2 * sparsity.factor.num_entries < num_entries:
            return sums, Laplace(hyperparameters, sparsity, history.dtype, is_central=True)
    return plain and (None, Laplace(hyperparameters, plain, history.dtype))


def _in_sums(
    history: History, latent: np.ndarray, widths: np.ndarray
) -> tuple[PartialSums, Sparsity] | None:
    """Find partial sums of the coordinates whose rows are dense, and the sparsity in those sums.

    They are first summed as one block. A sum that stays dense, such as a total, ends a block.
    """

    def sparsity_in(sums: PartialSums) -> Sparsity | None:
        summed = sums.seen_from(history)
        return find_sparsity(summed, latent, conditional_widths(summed))

    indices = dense_rows(history, latent, widths)
    if (whole := sparsity_in(PartialSums.of(indices, ends=indices[:0]))) is None:
        return None
    sums = PartialSums.of(indices, ends=whole.latent[len(latent) - whole.num_dense :])
    return (sparsity := sparsity_in(sums)) and (sums, sparsity)
