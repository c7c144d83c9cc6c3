"""Users' keys, and independent streams of randomness derived from them on the host."""

import numbers
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Seed(NamedTuple):
    """The 32-bit words of a key. The integer n, `key(n)` and `PRNGKey(n)` give the same words."""

    words: tuple[int, ...]

    @classmethod
    def of(cls, key: Any) -> "Seed":
        if isinstance(key, Seed):
            return key
        if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.key_data(key) if key.shape == () else None
        data = key if isinstance(key, numbers.Integral) else np.asarray(key)[()]
        if isinstance(data, numbers.Integral):
            return cls(divmod(int(data) % 2**64, 2**32))
        if isinstance(data, np.ndarray) and data.dtype == np.uint32 and data.ndim == 1:
            return cls(tuple(data.tolist()))
        raise TypeError("`key` must be an integer or one JAX key, such as jax.random.key(0).")

    def child(self, label: str | int) -> "Seed":
        tag = zlib.crc32(label.encode()) if isinstance(label, str) else label
        words = np.random.SeedSequence(self.words, spawn_key=(tag,)).generate_state(2)
        return Seed(tuple(words.tolist()))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(list(self.words)))
