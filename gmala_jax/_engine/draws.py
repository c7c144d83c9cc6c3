"""Draws on the host."""

import dataclasses
from typing import Self

import numpy as np

from gmala_jax._density.layout import Layout
from gmala_jax._engine import hosts
from gmala_jax._kernels.base import Sampler
from gmala_jax._system.hardware import require_memory

_BUDGET_BYTES = 2**28  # For the draws of a run of unknown length.
_MOST_DRAWS = 2**20  # Of such a run, over all its chains.


@dataclasses.dataclass
class Draws:
    """The state after every `keep_every` steps, shaped (draw, coordinate + stats, chain).

    Attributes:
        store: The draws of this process's chains, and room for more.
        limit: If there would be more draws than this even number, every other one is dropped and
            `keep_every` doubles. That keeps a run of unknown length within a budget.
    """

    num_chains: int
    keep_every: int
    limit: int | None
    store: np.ndarray
    count: int = 0

    @classmethod
    def empty(
        cls, layout: Layout, sampler: Sampler, num_chains: int, keep_every: int, limit: int | None
    ) -> Self:
        shape = 0, _width(layout, sampler), len(hosts.own_chains(num_chains))
        return cls(num_chains, keep_every, limit, np.empty(shape, layout.dtype))

    @classmethod
    def within_budget(
        cls, layout: Layout, sampler: Sampler, num_chains: int, num_extra: int
    ) -> Self:
        """A store that keeps every draw at first, and thins them to stay within the budget.

        The budget allows for `num_extra` more numbers a draw, which are computed later.
        """
        size = (_width(layout, sampler) + num_extra) * layout.dtype.itemsize
        room = min(_BUDGET_BYTES // size, _MOST_DRAWS)
        draws = cls.empty(layout, sampler, num_chains, 1, 2 * max(1, room // (2 * num_chains)))
        draws.reserve(0)
        return draws

    @property
    def values(self) -> np.ndarray:
        """The draws of all chains, which the processes exchange."""
        return hosts.join_chains(self.store[: self.count], self.num_chains)

    def reserve(self, num_steps: int) -> None:
        """Make room for a run of `num_steps` in all."""
        size = num_steps // self.keep_every if self.limit is None else self.limit
        if size > len(self.store):
            shape = size, *self.store.shape[1:]
            require_memory(
                float(size) * shape[1] * self.num_chains * self.store.itemsize,
                f"Keeping {size:,} draws of each of {self.num_chains:,} chains",
                "Raise `keep_every`, or leave it out: means and error bars need no draws.",
            )
            values, self.store = self.store[: self.count], np.empty(shape, self.store.dtype)
            self.store[: self.count] = values

    def make_room(self, num_steps: int) -> int:
        """Thin the draws if they are at their limit; return how many more steps they can take."""
        if self.count == self.limit:
            self.count, self.keep_every = self.count // 2, 2 * self.keep_every
            self.store[: self.count] = self.store[1::2]
        return (len(self.store) + (self.limit is None)) * self.keep_every - num_steps

    def restore(self, keep_every: int, limit: int | None, values: np.ndarray) -> None:
        self.keep_every, self.limit, self.count = keep_every, limit, 0
        self.store = self.store[:limit]
        self.reserve(len(values) * keep_every)
        own = hosts.own_chains(self.num_chains)
        # A checkpoint before version 4 has fewer stats.
        missing = (0, self.store.shape[1] - values.shape[1]), (0, 0)
        for draw in values:
            self.append(np.pad(draw[:, own], missing, constant_values=np.nan)[None])

    def append(self, draws: np.ndarray) -> None:
        self.store[self.count : self.count + len(draws)] = draws
        self.count += len(draws)


def _width(layout: Layout, sampler: Sampler) -> int:
    return layout.size + len(sampler._kernel_class.draw_stats)
