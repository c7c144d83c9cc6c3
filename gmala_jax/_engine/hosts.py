"""The processes of `jax.distributed`, which run one script in lockstep on their own chains.

Every process must make the same calls here in the same order. With one process they cost nothing.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmala_jax._system import jax_internals

# Messages are padded to a power of four between these sizes, since each size is compiled once.
_LEAST_BYTES, _MOST_BYTES = 4**3, 4**12


def is_first() -> bool:
    return jax.process_index() == 0


def own_chains(num_chains: int) -> np.ndarray:
    """The indices of this process's chains. The last chain is repeated to make all shares equal."""
    share = -(-num_chains // jax.process_count())
    return np.minimum(np.arange(share) + share * jax.process_index(), num_chains - 1)


def join_chains(tree: Any, num_chains: int) -> Any:
    """From arrays over `own_chains`, chain axis last, to arrays over all chains."""
    if jax.process_count() == 1:
        return tree
    leaves, treedef = jax.tree.flatten(tree)
    flat = [np.ascontiguousarray(leaf).reshape(-1).view(np.uint8) for leaf in leaves]
    rows = _gather(np.concatenate(flat))
    columns = np.split(rows, np.cumsum(list(map(len, flat)))[:-1], axis=1)

    def join(leaf: np.ndarray, parts: np.ndarray) -> np.ndarray:
        arrays = [part.view(leaf.dtype).reshape(leaf.shape) for part in parts]
        return np.concatenate(arrays, axis=-1)[..., :num_chains]

    return treedef.unflatten(map(join, leaves, columns))


def largest(*numbers: float) -> list[float]:
    """The maximum of each number over the processes."""
    return _gather(np.array(numbers, float).view(np.uint8)).view(float).max(axis=0).tolist()


def total(count: int) -> int:
    return int(_gather(np.array([count], np.int64).view(np.uint8)).view(np.int64).sum())


def on_first(fn: Callable[[], bytes]) -> bytes:
    """Call `fn` in the first process. All get its bytes, or its ValueError or OSError."""
    if jax.process_count() == 1:
        return fn()
    message, failure = b"", 0
    if is_first():
        try:
            message = fn()
        except (ValueError, OSError) as error:
            message, failure = str(error).encode(errors="replace"), 1 + isinstance(error, OSError)
    size, failure = map(int, largest(len(message), failure))
    message = _gather(np.frombuffer(message.ljust(size), np.uint8), slice(1)).tobytes()
    if failure:
        raise (ValueError, OSError)[failure - 1](message.decode())
    return message


def require_same(**arguments: Any) -> None:
    """Refuse arguments, each a pytree of arrays and numbers, that differ between processes."""
    if jax.process_count() == 1:
        return
    for name, tree in arguments.items():
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(tree):
            digest.update(np.asarray(leaf).tobytes())
        digests = _gather(np.frombuffer(digest.digest(), np.uint8))
        if (digests != digests[0]).any():
            raise ValueError(
                f"`{name}` differs between the processes. Pass the same one in each, with all the "
                "chains: they are shared out for you."
            )


def _gather(message: np.ndarray, senders: slice = slice(None)) -> np.ndarray:
    """One row for each process. Bytes cross unchanged, whether or not JAX has 64-bit types on."""
    if jax.process_count() == 1:
        return message[None]
    rows = np.empty((len(range(jax.process_count())[senders]), len(message)), np.uint8)
    for start in range(0, len(message), _MOST_BYTES):
        piece = message[start : start + _MOST_BYTES]
        size = max(_LEAST_BYTES, 4 ** (((len(piece) - 1).bit_length() + 1) // 2))
        gathered = jax_internals.all_gather(np.pad(piece, (0, size - len(piece))))
        rows[:, start : start + len(piece)] = gathered[senders, : len(piece)]
    return rows
