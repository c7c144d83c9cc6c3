"""What a change of coordinates is, and what fits one."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._arguments.display import Displayed
from gmala_jax._density.density import Point
from gmala_jax._density.precision import full_precision
from gmala_jax._density.types import Scalar, Vector
from gmala_jax._maps.derived import derived
from gmala_jax._maps.linalg import log_abs_det


class Map(Displayed):
    """A smooth bijection between flat positions x and the coordinates z that a chain moves in.

    Subclass it to precondition a sampler with a map of your own.

    Examples:
        >>> class Sinh(gj.Map):
        ...     def forward(self, x):
        ...         return jnp.arcsinh(x)
        ...
        ...     def inverse(self, z):
        ...         return jnp.sinh(z), jnp.log(jnp.cosh(z)).sum()
        >>> gj.MALA(lambda x: -jnp.log1p(x @ x), 0.5, preconditioner=Sinh()).preconditioner
        Sinh()
    """

    @abc.abstractmethod
    def forward(self, x: Vector) -> Vector:
        """Return z."""

    @abc.abstractmethod
    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        """Return x, and log|det ∂x/∂z| up to a constant."""


class FunctionMap(Map):
    """A pair of functions, with the log-Jacobian from autodiff."""

    forward_fn: Callable[[Vector], Vector]
    inverse_fn: Callable[[Vector], Vector]

    def forward(self, x: Vector) -> Vector:
        return self.forward_fn(x)

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.inverse_fn(z), log_abs_det(jax.jacfwd(self.inverse_fn)(z))


class Mapped(NamedTuple):
    """Rows in a map's coordinates: z, log|det ∂x/∂z| and the gradient of the log density of z."""

    z: np.ndarray
    log_volume: np.ndarray
    score: np.ndarray


class Preimage(NamedTuple):
    """The rows x that some rows z stand for.

    Attributes:
        log_volume: log|det ∂x/∂z| of each row, up to the same constant as in `Map.inverse`.
        score: From the gradients of ℓ at x to those of ℓ(x(z)) + `log_volume` at z.
    """

    x: np.ndarray
    log_volume: np.ndarray
    score: Callable[[np.ndarray], np.ndarray]


class RowMap(Map):
    """A map that also works on rows of NumPy arrays, so that using it compiles nothing.

    A row that it cannot map comes back not finite, and leaves the others as they are.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox makes a pytree of each bound method, which takes longer than a linear map.
            return (Map if name in ("forward", "inverse") else object).__getattribute__(self, name)

    @derived
    def on_host(self) -> Any:
        """The same map with NumPy leaves."""
        return jax.tree.map(np.asarray, self)

    @abc.abstractmethod
    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        """`forward` of each row."""

    @abc.abstractmethod
    def inverse_rows(self, z: np.ndarray) -> Preimage:
        """`inverse` of each row, with the chain rule for its gradient."""

    def transform_rows(self, x: np.ndarray, g: np.ndarray) -> Mapped:
        """Express rows of positions and gradients in the map's coordinates."""
        z = self.forward_rows(x)
        _, log_volume, score = self.inverse_rows(z)
        return Mapped(z, log_volume, score(g))

    @property
    def omitted_log_volume(self) -> float:
        """The constant that `inverse` leaves out of log|det ∂x/∂z|."""
        return 0.0

    @property
    def num_array_calls(self) -> int:
        """Roughly how many NumPy calls one `inverse_rows` and its `score` make."""
        return 6


class FittedMap(RowMap):
    """A map that warm-up can fit. A checkpoint stores a direct subclass by its name and fields."""

    centre: eqx.AbstractVar[Vector]
    description: ClassVar[str] = "fitted coordinates"

    @property
    def num_curved(self) -> int:
        """How many of the first coordinates of z are not linear in x, and need a tail check."""
        return 0

    @property
    def work(self) -> int:
        """Roughly how many arithmetic operations one `inverse` takes."""
        return sum(map(np.size, jax.tree.leaves(self)))

    @property
    def num_equations(self) -> int:
        """Roughly how many equations `inverse` and its gradient add to a compiled program."""
        return 3 * self.num_array_calls

    @property
    def neck_rate(self) -> float:
        """The most that an effect's log precision changes, as a hyperparameter moves by 1 sd."""
        return 0.0

    @property
    def valid_radius(self) -> float:
        """How many standard deviations out the map holds, if its fit checked that."""
        return math.inf

    def strays(self, x: np.ndarray) -> np.ndarray:
        """Mark the rows that lie where the map's fit found next to no mass."""
        return np.zeros(len(x), bool)

    @property
    def governors(self) -> list[int]:
        """The hyperparameters: the coordinates that set the law of the others."""
        return []

    def describe(self, names: list[str]) -> str:
        """End the sentence "Tuning chose HMC in ...", given the names of the coordinates."""
        return self.description


class History(NamedTuple):
    """What a map is fitted to: rows of positions with the gradients there, in equilibrium or not.

    Attributes:
        dtype: The chains'. A fit itself is made in float64.
        has_edge: Whether the chains met a hard edge of the support, which gradients do not show.
        evaluate: Asks the density for the points at more rows.
        most_terms: A fit that searches for its terms gives up when it needs more than this.
        most_probes: A fit that explores raises `OverBudget` when it needs more points than this.
        most_entries: The same limit for the entries of all its Cholesky factors together.
    """

    positions: np.ndarray
    gradients: np.ndarray
    dtype: np.dtype
    has_edge: bool
    evaluate: Callable[[np.ndarray], Point]
    rng: np.random.Generator
    most_terms: float = math.inf
    most_probes: float = math.inf
    most_entries: float = math.inf

    @classmethod
    def blank(
        cls,
        dimension: int,
        dtype: np.dtype,
        evaluate: Callable[[np.ndarray], Point],
        rng: np.random.Generator,
    ) -> "History":
        """A history with no rows, for a fit that chooses its own points to evaluate."""
        nothing = np.zeros((0, dimension))
        return cls(nothing, nothing, dtype, False, evaluate, rng)


class OverBudget(Exception):
    """A first fit would go beyond its history's `most_probes` or `most_entries`."""


class Fitter(Protocol):
    def __call__(self, history: History, previous: Any) -> FittedMap | None:
        """Return a map, starting from this fitter's `previous` one. None if none can be fitted."""


def in_coordinates(map: Map | None, original: Point) -> Point:
    """Express a point of the user's coordinates in a map's, without evaluating the density."""
    if map is None:
        return original
    with full_precision():
        return pull_back(map, map.forward(original.position), lambda _: original)


def pull_back(map: Map, z: Vector, locate: Callable[[Vector], Point]) -> Point:
    """The point at z of the density ℓ(x(z)) + log|det ∂x/∂z|, by the chain rule."""
    (x, log_volume), transpose = jax.vjp(map.inverse, z)
    original = locate(x)
    (gradient,) = transpose((original.gradient, jnp.ones_like(log_volume)))
    return Point(z, original.logdensity + log_volume, gradient, original)
