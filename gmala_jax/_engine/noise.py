"""Counter-based noise: a function of the seed, the chain, the step and the coordinate alone.

So no answer depends on how chains are grouped, or on where a run was paused. The generator is
JAX's own, Threefry-2x32-20. It is written out here, with the logarithm and the sine, because XLA
vectorises plain arithmetic on a CPU and not those: see docs/architecture.md. Given NumPy's arrays,
it draws the same noise on the host.
"""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, UInt32

from gmala_jax._density.namespace import is_on_host, namespace
from gmala_jax._kernels.kernels import Noise

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def threefry(key: Words, counter: Words) -> Words:
    """Return two random words for each counter (Salmon et al., 2011)."""
    schedule = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = counter[0] + schedule[0], counter[1] + schedule[1]
    for i in range(1, 6):
        for distance in _ROTATIONS[(i - 1) % 2]:
            a = a + b
            b = a ^ ((b << distance) | (b >> (32 - distance)))
        a, b = a + schedule[i % 3], b + schedule[(i + 1) % 3] + i
    return a, b


def draw_noise(keys: Words, steps: Array, dimension: int, num_uniforms: int, dtype: Any) -> Noise:
    """Return noise shaped (step, coordinate, chain), given one key for each chain."""
    xp, num_pairs = namespace(steps), (dimension + 1) // 2
    rows = xp.arange(num_pairs + (num_uniforms + 1) // 2, dtype=xp.uint32)
    counter = steps[:, None, None], rows[None, :, None]
    a, b = threefry((keys[0][None, None], keys[1][None, None]), counter)
    if not is_on_host(a):  # XLA would generate the words again for each of their uses.
        a, b = jax.lax.optimization_barrier((a, b))
    normal = _box_muller(a[:, :num_pairs], b[:, :num_pairs], dtype)
    uniform = _uniform(xp.concatenate([a[:, num_pairs:], b[:, num_pairs:]], axis=1), dtype)
    return Noise(normal[:, :dimension], uniform[:, :num_uniforms])


def draw_keys(keys: Words, steps: Array, dtype: Any) -> Noise:
    """For a kernel that draws its own numbers: keys shaped (step, word, chain), and no numbers."""
    xp = namespace(steps)
    counter = steps[:, None], xp.zeros((), xp.uint32)
    words = xp.stack(threefry((keys[0][None], keys[1][None]), counter), axis=1)
    nothing = words[:, :0].astype(dtype)
    return Noise(nothing, nothing, key=words)


def shared_uniform(seed: Array, step: Array, dtype: Any) -> Array:
    """The golden-ratio sequence, which covers (0, 1) evenly over any stretch of steps."""
    return _uniform(seed + step * np.uint32(0x9E3779B9), dtype)


def _uniform(word: Array, dtype: Any, most_bits: int = 32) -> Array:
    """The midpoints of as many equal cells of (0, 1) as the dtype can tell apart."""
    bits = min(most_bits, np.finfo(dtype).nmant)
    return ((word >> (32 - bits)).astype(dtype) + 0.5) * 2.0**-bits


def _box_muller(a: Array, b: Array, dtype: Any) -> Array:
    """±r·sin θ and ±r·sin(π/2 − θ), with r from `a`, and θ in (0, π/2) and both signs from `b`."""
    xp = namespace(a)
    radius = xp.sqrt(xp.maximum(-2 * _log((a.astype(dtype) + 0.5) * 2.0**-32), 0))
    is_second = xp.arange(2, dtype=b.dtype)[None, :, None, None]
    b = b[:, None]
    angle = math.pi / 2 * _uniform(b ^ -is_second, dtype, most_bits=30)  # Flipped bits give 1 − u.
    angle = xp.where((b >> is_second) & 1 == 0, angle, -angle)
    num_terms = 7 if radius.dtype.itemsize == 4 else 11
    series = [(-1) ** n / math.factorial(2 * n + 1) for n in range(num_terms)]
    normal = radius[:, None] * angle * _polynomial(series, angle * angle)
    return normal.reshape(len(a), -1, a.shape[-1])


def _log(u: Array) -> Array:
    """log u = e·log 2 + 2·atanh((m − 1)/(m + 1)), where u = m·2ᵉ and m is within √2 of 1.

    The exponent is read from u in float32, since a TPU cannot cast the bits of a float64.
    """
    if u.dtype.itemsize == 4 or is_on_host(u):
        return namespace(u).log(u)
    bits = jax.lax.bitcast_convert_type(u.astype(np.float32), np.int32)
    exponent = (bits - np.float32(math.sqrt(0.5)).view(np.int32)) >> 23
    m = u * jax.lax.bitcast_convert_type((127 - exponent) << 23, np.float32).astype(u.dtype)
    s = (m - 1) / (m + 1)
    atanh = s * _polynomial([1 / (2 * n + 1) for n in range(10)], s * s)
    return exponent.astype(u.dtype) * math.log(2) + 2 * atanh


def _polynomial(coefficients: list[float], x: Array) -> Array:
    value = namespace(x).full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value
