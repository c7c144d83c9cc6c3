"""A warning as a sentence for people, with a code for programs."""

import contextlib
import string
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

from gmala_jax._statistics.remedies import REMEDIES

# How the caller spells each option that it has: "`num_steps`" in Python, "--steps" in a command.
Spelling = Mapping[str, str]


class SamplingWarning(UserWarning):
    """The category under which `sample` issues each of its result's warnings.

    Attributes:
        code: As in `result.warnings`.
        result: What `sample` was about to return, in case a filter makes this an error.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = gj.sample(lambda x: -x @ x / 2, jnp.zeros(2), num_steps=2)
        >>> caught[-1].message.code
        'too_short'
    """

    code: str | None = None
    result: Any = None


class Diagnostic(str):
    """What was found, then what to do about it.

    Attributes:
        code: The kind of finding. Unlike the words, it is the same in every release.
    """

    code: str
    _finding: str | None

    def __new__(cls, code: str, finding: str) -> Self:
        self = super().__new__(cls, finding)
        self.code, self._finding = code, finding
        return self

    def __getnewargs__(self) -> tuple[str, str]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.code, str(self)

    @classmethod
    def stored(cls, code: str, text: str) -> Self:
        """Rebuild a saved warning, whose text includes its remedy already."""
        self = cls(code, text)
        self._finding = None
        return self

    def with_remedy(self, spelling: Spelling) -> Self:
        """Return the warning with each remedy whose options are all in `spelling`."""
        clauses = [
            clause.format_map(spelling)
            for clause in REMEDIES.get(self.code, ())
            if all(name in spelling for _, name, _, _ in string.Formatter().parse(clause) if name)
        ]
        if self._finding is None or not clauses:
            return self
        remedy = "; or ".join(filter(None, ["; ".join(clauses[:-1]), clauses[-1]]))
        advised = type(self)(self.code, f"{self._finding} {remedy[0].upper()}{remedy[1:]}.")
        advised._finding = self._finding
        return advised


def with_remedies(warnings: Iterable[Diagnostic], spelling: Spelling) -> tuple[Diagnostic, ...]:
    return tuple(warning.with_remedy(spelling) for warning in warnings)


def arguments(*names: str) -> dict[str, str]:
    """The spelling of a Python function's options."""
    x64 = 'enable x64 with jax.config.update("jax_enable_x64", True), from float64 positions'
    return {name: f"`{name}`" for name in names} | {"use_float64": x64, "in_density": ""}


def for_target(spelling: Spelling, is_model: bool) -> Spelling:
    """Return `spelling` with the switch for `in_model` remedies, or else for `in_density` ones.

    The author of a NumPyro or PyMC model can change its priors, but never sees its density.
    """
    options = {name: text for name, text in spelling.items() if name != "in_density"}
    return options | {"in_model" if is_model else "in_density": ""}


@contextlib.contextmanager
def warning_on_failure(consequence: str, warnings: list[Diagnostic]) -> Iterator[None]:
    """Turn an exception into an `incomplete` warning, so that the user still gets the result."""
    try:
        yield
    except Exception as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        finding = f"The run finished and its estimates are here, but {consequence} ({reason})."
        warnings.append(Diagnostic("incomplete", finding))
