"""What a run returns."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, ClassVar, Self

from gmala_jax._results.fields import ResultFields
from gmala_jax._results.storage import load_fields, save_fields
from gmala_jax._results.summary import Summary, summarize
from gmala_jax._results.text import plural, size
from gmala_jax._results.to_arviz import Source, to_arviz
from gmala_jax._results.warning_codes import with_codes


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(ResultFields):
    """Estimates with their error bars, and the reasons, if any, not to trust them.

    All arrays are NumPy's. The first six attributes are shaped like the observable. Control
    variates change `mean`, `standard_error`, `asymptotic_variance`, `ess` and `chain_means` alone.

    Attributes:
        mean: The estimate of the observable's expectation.
        standard_error: Its Monte Carlo error.
        standard_deviation: The observable's own spread under the target.
        asymptotic_variance: The limit of steps × the variance of one chain's mean.
        ess: The effective sample size over all chains. It can exceed the number of draws.
        rhat: Nested R-hat.
        chain_means: Each chain's mean, along a leading axis.
        draws: Positions shaped (chain, draw, ...), or None if none were kept.
        draw_stats: `logdensity`, `direction` and `acceptance_rate` at each draw, and for HMC
            `diverging`, `energy`, `step_size` and `n_steps`; or None. An `External` has no
            `direction`.
        state: The last `State` of every chain, chain axis first.
        acceptance_rate: The mean probability of accepting the Langevin move or the trajectory.
        hybrid_acceptance_rate: The same for GHMALA's hybrid move; NaN for other samplers.
        solver_failure_rate: The share of steps in which a solve or its reverse check failed.
        nonfinite_rate: The share of steps that proposed a point where ℓ or g is not finite.
        num_divergences: How many of HMC's trajectories diverged, or left the support. Under
            tempering, those from a place that the fitted reference covers do not count.
        log_normalizer: With tempering, log ∫exp(ℓ), which is a model's log marginal likelihood.
            None without.
        log_normalizer_error: Its standard error.
        num_chains: How many chains, or ladders, ran.
        num_steps: The steps of each chain after burn-in.
        seconds: The time that the steps took, burn-in included, without compilation or tuning.
        num_gradients: The gradients evaluated after burn-in, with those of chains that wait for
            another's solver or pad a group. A Hessian counts as 2d. NaN if those of an `External`
            kernel are unknown.
        num_warmup_gradients: What the start, tuning and burn-in cost.
        warnings: Empty when the run can be trusted. Each is a string with a `code`.
        is_partial: Whether the run was interrupted before its last step.
        settings: The sampler, seed, dtype, device and versions, as JSON values.

    Examples:
        >>> result = gj.sample(lambda x: -x @ x / 2, jnp.zeros(2))
        >>> bool(np.all(abs(result.mean) < 5 * result.standard_error))
        True
    """

    # The model's functions and the unconstrained draws, for `to_arviz`. It is not a dataclass
    # field, since no file can hold functions.
    _source: ClassVar[Source | None] = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def _replace(self, source: Source | None = None, **changes: Any) -> Self:
        """As `dataclasses.replace`, which alone would lose `_source`."""
        changed = dataclasses.replace(self, **changes)
        vars(changed)["_source"] = source or self._source
        return changed

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, warnings=with_codes(state["warnings"]))

    def __repr__(self) -> str:
        parts = [self.settings.get("sampler"), size(self.num_chains, self.num_steps)]
        parts += [plural(len(self.warnings), "warning"), self.is_partial and "partial"]
        return f"<Result: {', '.join(filter(None, parts))}; see .summary()>"

    def summary(
        self, max_rows: int | None = 40, *, names: str | Sequence[str] | None = None
    ) -> Summary:
        """Tabulate the estimates, with the quantiles and tail ESS of the draws, and any warnings.

        Rows carry the model's labels. The shortest variables come first and fitted values last,
        and constants are left out.

        Args:
            max_rows: Beyond this many rows, it shows the top-level parameters, and then those that
                mix worst. None shows all.
            names: Only these variables, such as "b", or entries, such as "b[slope]" or "b[1]".
                All their rows are shown, in the order given.

        Returns:
            A table for `print`, rich or a notebook.

        Examples:
            >>> result = gj.sample(lambda x: -x @ x / 2, jnp.zeros(2))
            >>> print(result.summary())
            HMC: 8 chains of ...
            No warnings.
        """
        if isinstance(max_rows, str | list | tuple):
            raise TypeError(f"The first argument is `max_rows`. Write summary(names={max_rows!r}).")
        return summarize(self, max_rows, names)

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """Draw the traces, marginals and running means, and under tempering the ladder.

        Args:
            names: Variables or entries, as for `summary`. By default, every entry of the top-level
                parameters.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> result = gj.sample(lambda x: -x @ x / 2, jnp.zeros(2))
            >>> result.plot("x[0]").savefig("traces.png")
        """
        from gmala_jax._results.plot import plot  # Matplotlib is slow to import.

        return plot(self, names)

    def to_arviz(self, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """Hand the draws to ArviZ, with the `observed_data` of a NumPyro or PyMC model.

        Both options need such a model, so a result that was loaded or unpickled refuses them. It
        warns where weights are left out, and where PyMC could not predict from the draws.

        Args:
            log_likelihood: Whether to add each observation's, for `az.loo` and `az.compare`.
            posterior_predictive: Whether to add a replicate of the data for each draw.

        Returns:
            An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        Examples:
            >>> result = gj.sample(lambda x: -x @ x / 2, jnp.zeros(2))
            >>> result.to_arviz().posterior["x"].dims
            ('chain', 'draw', 'x_dim_0')
        """
        return to_arviz(self, self._source, log_likelihood, posterior_predictive)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to one file, atomically.

        Examples:
            >>> result = gj.sample(lambda x: -x @ x / 2, jnp.zeros(2))
            >>> result.save("result.npz")
        """
        save_fields(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read what `save` wrote. It needs none of the code that made the result.

        Returns:
            The result, without the model that `to_arviz` needs for its options.

        Examples:
            >>> gj.sample(lambda x: -x @ x / 2, jnp.zeros(2)).save("result.npz")
            >>> gj.Result.load("result.npz").mean.shape
            (2,)
        """
        return Result(**load_fields(path))
