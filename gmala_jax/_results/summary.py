"""A result as a table, for terminals, files and notebooks."""

import dataclasses
import html
import math
import sys
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from rich.text import Text

from gmala_jax._arguments import checks
from gmala_jax._density.circles import by_coordinate
from gmala_jax._density.layout import Layout
from gmala_jax._density.structure import Structure
from gmala_jax._results.fields import ResultFields
from gmala_jax._results.rows import Rows, draws_of_rows, observes_parameters
from gmala_jax._results.shortlist import for_summary
from gmala_jax._results.text import plural, printable, size, table, to_digits, to_error
from gmala_jax._statistics.angles import about_mean, wrapped
from gmala_jax._statistics.ranks import rank_diagnostics
from gmala_jax._statistics.run_record import listed

_COLUMNS = (
    "", "mean", "std. error", "sd", "5%", "median", "95%", "ESS", "gain", "tail ESS", "R-hat",
)  # fmt: skip
_GAP = "...", *[""] * (len(_COLUMNS) - 1)
_WIDTH = 88


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """The text of a summary. Names that came from the user are never read as markup."""

    _heading: tuple[str, ...]
    _rows: tuple[tuple[str, ...], ...]
    _notes: tuple[str, ...]
    _warnings: tuple[str, ...]

    def __repr__(self) -> str:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return "\n".join(line for line, _ in self._lines(encoding, _WIDTH))

    def __rich_console__(self, console: Any, options: Any) -> Iterator[Text]:
        for line, style in self._lines(options.encoding, min(options.max_width, _WIDTH)):
            yield Text(line, style)

    def _repr_html_(self) -> str:
        def tags(tag: str, texts: Any, style: str = "") -> str:
            return "".join(f'<{tag} style="{style}">{html.escape(text)}</{tag}>' for text in texts)

        left, right = "text-align:left", "text-align:right"
        columns = [c for c in zip(_COLUMNS, *self._rows, strict=True) if any(c[1:])]
        headings, *cells = zip(*columns, strict=True)
        rows = (tags("th", row[:1], left) + tags("td", row[1:], right) for row in cells)
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        warnings = tags("p", self._warnings, "border-left:4px solid #e69f00;padding-left:8px")
        # The classes stop Jupyter from typesetting a name that holds dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{tags("p", self._heading)}<table><thead>'
            f"<tr>{tags('th', headings, right)}</tr></thead><tbody>{body}</tbody></table>"
            f"{tags('p', self._notes)}{warnings}</div>"
        )

    def _lines(self, encoding: str, width: int) -> Iterator[tuple[str, str]]:
        """Each line of the plain text, with its style in a terminal."""

        def wrap(texts: tuple[str, ...], style: str) -> Iterator[tuple[str, str]]:
            for text in texts:
                for line in textwrap.wrap(printable(text, encoding), width, subsequent_indent="  "):
                    yield line, style

        rows = [[printable(cell, encoding) for cell in row] for row in (_COLUMNS, *self._rows)]
        yield from wrap(self._heading, "")
        yield "", ""
        for index, line in enumerate(table(rows).split("\n")):
            yield line, "" if index else "bold"
        yield "", ""
        yield from wrap(self._notes, "")
        yield from wrap(self._warnings, "yellow")


def summarize(
    result: ResultFields, max_rows: int | None = 40, names: str | Sequence[str] | None = None
) -> Summary:
    rows = Rows.of_estimates(result)
    fields = result.mean, result.standard_error, result.standard_deviation, result.ess, result.rhat
    mean, error, deviation, ess, rhat = (rows.layout.pack(field, 0) for field in fields)
    most = math.inf if max_rows is None else checks.count(max_rows, "max_rows")
    notes = [*_tempering(result), *_control_variates(result), _rates(result), _cost(result)]
    if names is None:
        first, rest = rows.varying or list(range(rows.layout.size)), []
        notes[:0] = _constants(rows, rows.layout.size - len(first))
    else:
        first, rest = rows.named(names), []
    if names is None and (total := len(first)) > most:
        hyperparameters = (result.settings.get("tuning") or {}).get("governors", ())
        first, rest = for_summary(rows, hyperparameters, ess, rhat, int(most))
        notes.insert(
            0,
            f"{len(first + rest):,} of {total:,} rows: "
            f"{'the top-level parameters, then ' * bool(first)}those that mix worst. "
            "summary(names=[...]) shows chosen variables, and summary(max_rows=None) all.",
        )
    from_draws, gains = _from_draws(result, rows.layout, first + rest), _gains(result, len(mean))

    def row(i: int) -> tuple[str, ...]:
        moments = to_error(mean[i], error[i]), to_digits(error[i], 2), to_digits(deviation[i], 3)
        points, tail_ess = from_draws.get(i, ((), math.nan))
        quantiles = [to_error(point, deviation[i] / 10) for point in points] or [""] * 3
        in_tails = _count(tail_ess) if 0 < tail_ess < math.inf else ""
        mixing = _count(ess[i]), gains[i], in_tails, f"{rhat[i]:.3f}"
        return rows.labels[i], *moments, *quantiles, *mixing

    cells = *map(row, first), *[_GAP] * bool(first and rest), *map(row, rest)
    warnings = tuple(f"Warning: {warning}" for warning in result.warnings)
    if not warnings:
        notes.append("No warnings.")
    return Summary(_heading(result), cells, tuple(notes), warnings)


def _constants(rows: Rows, count: int) -> list[str]:
    owners = [variable.name for variable in rows.variables if variable.varying != variable.rows]
    return [f"Left out: {plural(count, 'constant')}, in {listed(owners)}."] * bool(count)


class _FromDraws(NamedTuple):
    quantiles: np.ndarray
    tail_ess: float


@np.errstate(all="ignore")
def _from_draws(result: ResultFields, layout: Layout, rows: list[int]) -> dict[int, _FromDraws]:
    """Each row's quantiles and tail ESS. Empty unless the kept draws are of what was estimated."""
    settings = result.settings
    if not (observes_parameters(result) and result._has_draws) or settings.get("is_weighted"):
        return {}
    if Layout.of(result.draws, float, batch_axes=2) != layout:
        return {}
    periods, found = by_coordinate(settings.get("periods", {}), layout), {}
    for row, draws in zip(rows, draws_of_rows(result.draws, layout, rows), strict=True):
        # An angle's quantiles are taken about its mean. Once wrapped, 5% may lie above 95%.
        period = periods[row]
        values = about_mean(draws.astype(float), period) if period else draws.astype(float)
        quantiles = np.quantile(values, [0.05, 0.5, 0.95])
        tail_ess = float(rank_diagnostics(values[None]).tail_ess[0])
        found[row] = _FromDraws(wrapped(quantiles, period) if period else quantiles, tail_ess)
    return found


def _heading(result: ResultFields) -> tuple[str, ...]:
    settings = result.settings
    labels = {
        "proposal": "{} proposal",
        "integrator": "{} integrator",
        "step_size": "step size {:.3g}",
        "alpha": "alpha {:.3g}",
        "preconditioner": "{} preconditioner",
    }
    parts = [label.format(settings[key]) for key, label in labels.items() if settings.get(key)]
    if settings.get("num_substeps", 1) > 1:
        parts.append(plural(round(settings["num_substeps"]), "substep"))
    parts.insert(0, size(result.num_chains, result.num_steps))
    lines = [f"{settings.get('sampler', 'Run')}: {', '.join(parts)}."]
    tuning = settings.get("tuning") or {}
    lines += filter(None, [tuning.get("choice"), tuning.get("dropped")])
    if carried := _carried_numbers(result):
        lines.append(f"Carried along, and not sampled: {listed(carried)}.")
    if settings.get("periods"):
        lines.append(f"The statistics of {listed(list(settings['periods']))} are circular.")
    if settings.get("is_weighted"):
        lines.append("The estimates are weighted by log_weight.")
    if result.is_partial:
        lines.append("This result is partial: the run stopped before its last step.")
    return tuple(lines)


def _carried_numbers(result: ResultFields) -> list[str]:
    position = result.state and result.state.position
    carried, leaves = Structure.of(position).carried, jax.tree.leaves_with_path(position)
    paths = [leaves[i][0] for i, leaf in carried.items() if eqx.is_array_like(leaf)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def _tempering(result: ResultFields) -> list[str]:
    ladder = result.settings.get("tempering")
    if not ladder or result.log_normalizer is None or result.log_normalizer_error is None:
        return []
    error, target = result.log_normalizer_error, ladder["target_rung"]
    rates = [f"{100 * rate:.0f}" for rate in ladder["swap_rejection_rates"]]
    wide, fitted = ladder["round_trips"]
    return [
        f"Log normalizer {to_error(result.log_normalizer, error)}, with a standard error of "
        f"{to_digits(error, 2)}.",
        f"Each ladder has {len(rates) + 1} rungs. They made {plural(wide, 'round trip')} from the "
        f"wide reference, and {fitted:,} from one fitted to {plural(ladder['num_modes'], 'mode')}.",
        f"Swap rejection in %, from the wide reference to the target: {' '.join(rates[:target])}; "
        f"and on to the fitted one: {' '.join(rates[target:])}.",
    ]


def _count(number: float) -> str:
    """Where control variates cancel all noise, an ESS has twenty digits."""
    return f"{number:.1e}" if number >= 1e9 else f"{number:,.0f}"


def _gains(result: ResultFields, count: int) -> list[str]:
    gains = result.settings.get("control_variates", {}).get("gains", ())
    if max(gains, default=1) == 1:
        return [""] * count
    return ["plain" if g == 1 else f"{g:.1f}" if g < 10 else _count(g) for g in gains]


def _control_variates(result: ResultFields) -> list[str]:
    if not (controls := result.settings.get("control_variates")):
        return []
    if controls["obstacle"] or max(controls["gains"], default=1) == 1:
        reason = controls["obstacle"] or "they would not help"
        return [f"Control variates are not used, since {reason}."]
    return [
        f"The mean, its error and the ESS are with control variates: "
        f"{plural(controls['num_terms'], 'term')} of degree up to {controls['degree']}, fitted to "
        f"{plural(controls['num_draws'], 'draw')}. They divide the squared error by the gain."
    ]


def _rates(result: ResultFields) -> str:
    parts = [f"Acceptance {result.acceptance_rate:.1%}"]
    if not math.isnan(result.hybrid_acceptance_rate):
        parts.append(f"hybrid acceptance {result.hybrid_acceptance_rate:.1%}")
    if result.solver_failure_rate > 0:
        parts.append(f"solver failures {100 * result.solver_failure_rate:.3g}%")
    if result.num_divergences:
        parts.append(plural(result.num_divergences, "divergence"))
    if result.nonfinite_rate > 0:
        parts.append(f"non-finite proposals {100 * result.nonfinite_rate:.3g}%")
    return ", ".join(parts) + "."


def _cost(result: ResultFields) -> str:
    seconds = f"the steps took {to_digits(result.seconds, 2)} s"
    if math.isnan(result.num_gradients):
        return f"The number of gradients is unknown; {seconds}."
    warm_up = f"{result.num_warmup_gradients:,} in warm-up"
    return f"{plural(result.num_gradients, 'gradient')} after {warm_up}; {seconds}."
