"""The rows that a summary or a plot can show: their names, their order, and a choice among them."""

import collections
import dataclasses
import difflib
import itertools
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from gmala_jax._density.layout import Layout
from gmala_jax._density.names import AxisLabels, free_sizes
from gmala_jax._density.types import PyTree
from gmala_jax._results.fields import ResultFields
from gmala_jax._statistics.run_record import listed

_ROUNDING = 16  # Values that are equal in theory differ by less than this many machine epsilons.
_SHORT = 4  # A variable with no more entries is not taken for the effects of groups.


@dataclasses.dataclass(frozen=True)
class Variable:
    """One leaf of the values.

    Attributes:
        rows: All its coordinates.
        varying: `rows` without constants, such as the diagonal of a correlation matrix.
        distinct: `varying` without the lower triangle of a symmetric matrix.
        is_derived: Whether it is computed from others, and not sampled.
        is_fitted: Whether it holds fitted values: it is derived, with an entry per observation.
    """

    name: str
    rows: list[int]
    varying: list[int]
    distinct: list[int]
    is_derived: bool = False
    is_fitted: bool = False


@dataclasses.dataclass(frozen=True)
class Rows:
    """A row is one coordinate, and is known by its place in the flat vector of `layout`.

    Attributes:
        names: With indices, such as `b[1]`.
        labels: With the model's labels, such as `b[slope]`.
        variables: In the order in which to show them: the shortest first, and fitted values last.
    """

    layout: Layout
    names: list[str]
    labels: list[str]
    variables: list[Variable]

    @classmethod
    def of_estimates(cls, result: ResultFields) -> Self:
        """The rows of `result.mean`. Those of a user's observable are not dropped or reordered."""
        layout = Layout.of(result.mean, float)
        if observes_parameters(result):
            return cls._of_parameters(result, layout, result.mean, result.standard_deviation)
        root = "observable"
        pairs = zip(layout.leaf_names(root), _indices(layout), strict=True)
        rows = {name: indices.ravel().tolist() for name, indices in pairs}
        variables = [Variable(name, own, own, own) for name, own in rows.items()]
        return cls(layout, layout.names(root), layout.names(root), variables)

    @classmethod
    @np.errstate(all="ignore")
    def of_draws(cls, result: ResultFields) -> Self:
        layout = Layout.of(result.draws, float, batch_axes=2)
        leaves, unflatten = layout.structure.leaves(result.draws), layout.structure.unflatten
        mean = unflatten(np.mean(leaf, (0, 1), float) for leaf in leaves)
        deviation = unflatten(np.std(leaf, (0, 1), float) for leaf in leaves)
        return cls._of_parameters(result, layout, mean, deviation)

    @classmethod
    def _of_parameters(
        cls, result: ResultFields, layout: Layout, mean: PyTree, deviation: PyTree
    ) -> Self:
        settings = result.settings
        moments = np.array([layout.pack(moment, 0) for moment in (mean, deviation)])
        tolerance = _ROUNDING * np.finfo(settings.get("dtype", float)).eps
        is_constant = moments[1] <= tolerance * np.abs(moments[0])
        positions = Layout.of(result.state.position, batch_axes=1) if result.state else layout
        data_sizes = {len(y) for y in (result._observed_data or {}).values() if np.ndim(y)}

        def variable(name: str, rows: np.ndarray, num_free: int) -> Variable:
            # Where each entry is sampled, one that never changed is a stuck chain, and must show.
            is_varying = ~is_constant[rows] | (num_free >= rows.size)
            is_distinct = is_varying & ~_mirrored(moments[:, rows], tolerance)
            is_fitted = not num_free and rows.ndim > 0 and len(rows) in data_sizes
            varying, distinct = rows[is_varying].tolist(), rows[is_distinct].tolist()
            return Variable(name, rows.ravel().tolist(), varying, distinct, not num_free, is_fitted)

        leaves = layout.leaf_names(), _indices(layout), free_sizes(layout, positions)
        variables = _in_order(list(map(variable, *leaves)))
        labels = AxisLabels(settings.get("dims") or {}, settings.get("coords") or {})
        return cls(layout, layout.names(), labels.names(layout), variables)

    @property
    def varying(self) -> list[int]:
        return [row for variable in self.variables for row in variable.varying]

    def named(self, names: str | Sequence[str]) -> list[int]:
        """The rows of some variables, such as `b`, and entries, such as `b[slope]` or `b[1]`.

        Where labels are numbers, `g[1]` could be either. It is the label, unless another of the
        names, such as `g[0]`, shows that the caller is counting by index.
        """
        if isinstance(names, str) or not isinstance(names, Iterable):
            names = [names]
        names = list(names)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"`names` must be a name or a list of names, but it holds {names!r}.")
        if not names:
            raise ValueError("`names` is empty. Name a variable, or leave `names` out.")
        whole = {variable.name: variable.varying or variable.rows for variable in self.variables}
        by_label, by_index = _by_name(self.labels), _by_name(self.names)
        only_indices = by_index.keys() - by_label.keys()
        counted = {name.partition("[")[0] for name in names if name in only_indices}

        def rows_of(name: str) -> list[int]:
            is_counted = name.partition("[")[0] in counted
            for known in whole, by_index if is_counted else by_label, by_label:
                if name in known:
                    return known[name]
            raise self._unknown(name)

        return list(dict.fromkeys(row for name in names for row in rows_of(name)))

    def top_level(self, most: int) -> list[int]:
        """Every entry of the shortest variables, for as many whole variables as fit in `most`."""
        parameters = [variable for variable in self.variables if not variable.is_fitted]
        totals = itertools.accumulate(len(variable.distinct) for variable in parameters)
        whole = [v for v, total in zip(parameters, totals, strict=True) if total <= most]
        return [row for variable in whole for row in variable.distinct]

    def _unknown(self, name: str) -> ValueError:
        variables = [variable.name for variable in self.variables]
        likely = difflib.get_close_matches(name, [*variables, *self.labels], n=1)
        guess = f" Did you mean {likely[0]!r}?" if likely else ""
        return ValueError(
            f"`names` has {name!r}, but the result does not.{guess} Its variables are "
            f"{listed(variables, 12)}, and an entry is named like {self.labels[-1]!r}."
        )


def observes_parameters(result: ResultFields) -> bool:
    """Whether the estimates are of the parameters. Version 1 files have only `has_observable`."""
    return result.settings.get("observes_parameters", not result.settings.get("has_observable"))


def draws_of_rows(draws: PyTree, layout: Layout, rows: Iterable[int]) -> list[np.ndarray]:
    """Return the draws of each row, shaped (chain, draw)."""
    leaves = layout.structure.leaves(draws)
    places = [(leaf, index) for leaf in leaves for index in np.ndindex(leaf.shape[2:])]
    return [leaf[:, :, *index] for leaf, index in map(places.__getitem__, rows)]


def _in_order(variables: list[Variable]) -> list[Variable]:
    """Short variables come first, with the sampled ones ahead, and fitted values last.

    Non-centred effects appear twice, as offsets and as a deterministic of the same size. They are
    weighed together, so that they come after a longer vector of coefficients.
    """
    copies = collections.Counter(len(v.distinct) for v in variables if v.is_derived)

    def place(variable: Variable) -> tuple[bool, int, bool, int]:
        size = len(variable.distinct)
        weight = size * (1 + copies[size]) if size > _SHORT else 0
        return variable.is_fitted, weight, variable.is_derived and size <= _SHORT, size

    return sorted(variables, key=place)


def _indices(layout: Layout) -> list[np.ndarray]:
    """Each leaf's rows, in the shape of that leaf."""
    return list(map(np.asarray, layout.structure.leaves(layout.unpack(np.arange(layout.size)))))


def _mirrored(moments: np.ndarray, tolerance: float) -> np.ndarray:
    """Mark the lower triangle, if a variable's stacked mean and deviation are both symmetric."""
    shape = moments.shape[1:]
    is_square = moments.ndim > 2 and moments.shape[-1] == moments.shape[-2]
    if is_square and np.allclose(moments, moments.swapaxes(-1, -2), tolerance**0.5, 0):
        return np.broadcast_to(np.tri(moments.shape[-1], k=-1, dtype=bool), shape)
    return np.zeros(shape, bool)


def _by_name(names: list[str]) -> dict[str, list[int]]:
    """Each row under its name, with or without a space after each comma."""
    exact = {name: [row] for row, name in enumerate(names)}
    return {name.replace(", ", ","): row for name, row in exact.items()} | exact
