"""The paper's ψ for latent Gaussian models: hyperparameters first, and then the rest given them."""

import jax.numpy as jnp
import numpy as np

from gmala_jax._density.types import Scalar, Vector
from gmala_jax._maps.latent.conditional import Conditional
from gmala_jax._maps.latent.marginal import MarginalMap
from gmala_jax._maps.latent.partial_sums import PartialSums
from gmala_jax._maps.linear.map import LinearMap
from gmala_jax._maps.map import FittedMap, Preimage

# What the cost model counts for one inverse and its gradient.
_OWN_CALLS = 400  # Calls of NumPy that would take as long on the host.
_NUM_EQUATIONS = 9000  # Equations that would take as long to compile.
_ENTRY_WORK = 100  # Arithmetic operations for each weight: its exponential, and its part in solves.


class LatentGaussianMap(FittedMap):
    """From z to x: a whitening, the map of the hyperparameters, and that of the rest given them.

    Attributes:
        radius: The `valid_radius` that its fit found.
        reach: A chain whose hyperparameters are more standard deviations than this from the peak is
            a stray, which warm-up moves to a draw of the map. It is ∞ if there may be another mode.
        sums: The change to partial sums, if there is one. The other parts then act on those sums.
    """

    centre: Vector
    conditional: Conditional
    marginal: MarginalMap
    whitening: LinearMap
    radius: Scalar | np.ndarray
    reach: Scalar | np.ndarray
    sums: PartialSums | None = None

    def forward(self, x: Vector) -> Vector:
        x = self.sums.forward(x) if self.sums else x
        t, u = jnp.split(self.conditional.forward(x), [self.conditional.num_hyperparameters])
        return self.whitening.forward(jnp.append(self.marginal.forward(t), u))

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        w, u = jnp.split(self.whitening.inverse(z)[0], [self.conditional.num_hyperparameters])
        t, outer_volume = self.marginal.inverse(w)
        x, inner_volume = self.conditional.inverse(jnp.append(t, u))
        return self.sums.inverse(x)[0] if self.sums else x, outer_volume + inner_volume

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        x = self.sums.forward_rows(x) if self.sums else x
        z, p = self.conditional.forward_rows(x), self.conditional.num_hyperparameters
        z[:, :p] = self.marginal.forward_rows(z[:, :p])
        return self.whitening.forward_rows(z)

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        z, p = self.whitening.position_rows(z), self.conditional.num_hyperparameters
        z[:, :p], outer_volume, through_marginal = self.marginal.inverse_rows(z[:, :p].copy())
        x, inner_volume, through_conditional = self.conditional.inverse_rows(z)
        x, _, through_sums = self.sums.inverse_rows(x) if self.sums else (x, 0, np.asarray)

        def score(g: np.ndarray) -> np.ndarray:
            g = through_conditional(through_sums(g))
            g[:, :p] = through_marginal(g[:, :p])
            return self.whitening.score_rows(g)

        return Preimage(x, outer_volume + inner_volume, score)

    def strays(self, x: np.ndarray) -> np.ndarray:
        return ~(np.abs(self.depths(x[:, self.governors])).max(axis=1) < self.reach)

    def depths(self, h: np.ndarray) -> np.ndarray:
        """Rows of hyperparameters in the coordinates of `marginal`, which are about N(0, I)."""
        return self.marginal.forward_rows(self.conditional.standardised(h))

    def hyperparameters_at(self, depths: np.ndarray) -> np.ndarray:
        conditional, t = self.conditional.on_host, self.marginal.inverse_rows(depths).x
        return conditional.centre[self.governors] + conditional.unit[: t.shape[1]] * t

    @property
    def valid_radius(self) -> float:
        return float(self.radius)

    @property
    def omitted_log_volume(self) -> float:
        return sum(m.omitted_log_volume for m in (self.conditional, self.marginal, self.whitening))

    @property
    def work(self) -> int:
        logs = self.conditional.logs
        return logs.size + _ENTRY_WORK * logs.shape[1] + self.whitening.work

    @property
    def num_array_calls(self) -> int:
        """Five weights count as one call, since NumPy is slow over them."""
        own = _OWN_CALLS + self.conditional.logs.shape[1] // 5
        return own + self.marginal.num_array_calls + self.whitening.num_array_calls

    @property
    def num_equations(self) -> int:
        return _NUM_EQUATIONS

    @property
    def neck_rate(self) -> float:
        # A log precision changes over one sd as much as a log scale does over two.
        axes = np.eye(len(self.governors)) / 2
        changes = self.conditional.log_scales(axes) - self.conditional.log_scales(-axes)
        return float(np.abs(changes).max())

    @property
    def governors(self) -> list[int]:
        return np.asarray(self.conditional.order)[: self.conditional.num_hyperparameters].tolist()

    def describe(self, names: list[str]) -> str:
        found = ", ".join(names[i] for i in self.governors)
        return f"the coordinates of a latent Gaussian map (hyperparameters: {found})"
