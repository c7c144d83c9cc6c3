"""The user's expression behind an indexing operation.

A jaxpr does not tell `x.at[i].add(v)` from the same call with `mode="drop"`. The source does.
"""

import ast
import linecache
import sysconfig
from pathlib import Path
from typing import Any, NamedTuple

import jax

from gmala_jax._system import jax_internals

_MODES = jax.lax.GatherScatterMode


class Expression(NamedTuple):
    text: str
    file: str
    line: int

    def __str__(self) -> str:
        return f"`{self.text[:60]}` ({Path(self.file).name}, line {self.line})"

    @property
    def is_in_library(self) -> bool:
        """Whether it is in an installed package. All of a PyMC model's indexing is in PyTensor."""
        return Path(self.file).is_relative_to(sysconfig.get_path("purelib"))


def expression_of(operation: Any) -> Expression | None:
    """None where there is no source, as at a plain prompt."""
    if (span := jax_internals.source_span(operation)) is None:
        return None
    lines = [line.encode() for line in linecache.getlines(span.file)]
    if not (lines := lines[span.start_line - 1 : span.end_line]):
        return None
    lines[-1] = lines[-1][: span.end_column]
    try:
        tree = ast.parse(b"(" + b"".join(lines)[span.start_column :] + b")", mode="eval")
    except (SyntaxError, ValueError):
        return None
    return Expression(ast.unparse(tree), span.file, span.start_line)


def has_no_mode(operation: Any) -> bool:
    """Whether the user left it to JAX what an index past the end means.

    A function such as `jnp.take` or `segment_sum` has a documented rule, which counts as a choice.
    """
    mode, expression = operation.params.get("mode"), expression_of(operation)
    if mode == _MODES.PROMISE_IN_BOUNDS:
        return True
    match expression and ast.parse(expression.text, mode="eval").body:
        case ast.Subscript():
            return True
        case ast.Call(ast.Attribute(ast.Subscript(ast.Attribute(attr="at"))), keywords=keywords):
            return all(keyword.arg not in ("mode", None) for keyword in keywords)
        case None:
            return mode is None  # A slice at one index, which mostly comes from x[i].
    return False
