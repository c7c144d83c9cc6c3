"""The flags of every command."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from gmala_jax._experiments.device.cases import CASES
from gmala_jax._system.installation import VERSION
from gmala_jax._warmup.request import METHODS

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_NUMBERS = re.compile(rf"{_NUMBER}(\s*,\s*{_NUMBER})*,?")
_START_FLAGS = "--start", "--initial-position", "--init"
_LIST_FLAGS = *_START_FLAGS, "--step-size", "--alpha"
_TARGET_HELP = "file.py:name of a log density or a model; or anisotropic, warped, quartic, channel"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="gmala", description="Sample a model, or compare samplers, with JAX.")
    parser.add_argument("--version", action="version", version=f"gmala {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{summary}.")

    _sample_flags(command("sample", "Tune a sampler and estimate means, with error bars"))
    _compare_flags(command("compare", "Run MALA, GMALA and GHMALA, and compare their variances"))
    _paper_flags(command("paper", "Reproduce the figures and the factors of the paper"))
    _benchmark_flags(command("benchmark", "Time the samplers on a device, by number of chains"))
    return parser.parse_args(_join_numbers(argv))


def _compare_flags(parser: argparse.ArgumentParser) -> None:
    _target_flags(parser)
    add = parser.add_argument_group("the samplers").add_argument
    add("--step-size", type=_numbers(0), metavar="H", help="the step size of all three samplers")
    add("--alpha", type=_numbers(-math.inf), metavar="A", help="the skew matrix's strength")
    add("--burn-in", type=_whole(0), metavar="N", help="steps left out of the estimates")
    add("--sweep", action="store_true", help="try a grid; H and A may be lists, such as 0.1,0.2")
    _run_flags(parser, "DIR")


def _sample_flags(parser: argparse.ArgumentParser) -> None:
    _target_flags(parser)
    length = (
        "Without --steps, --min-ess or --max-standard-error, it runs until every parameter has a "
        "bulk and a tail ESS of 1000 and an R-hat of at most 1.01, or else warns."
    )
    add = parser.add_argument_group("the sampler", length).add_argument
    add("--method", type=str.lower, choices=METHODS, default="auto", help="(default: auto)")
    add("--min-ess", type=float, metavar="N", help="run until every ESS is at least this")
    add(
        "--max-standard-error",
        type=float,
        metavar="E",
        help="run until every mean's standard error is at most this",
    )
    add("--tempering", action="store_true", help="weigh separate modes; gives the log normalizer")
    add(
        "--reference",
        metavar="LAW",
        help="tempering's reference distribution: prior, a name in the model file, or the standard "
        "deviation of a normal around the start (default: 4)",
    )
    add("--control-variates", action="store_true", help="use gradients to reduce the means' error")
    _run_flags(parser, "FILE")


def _paper_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--quick", action="store_true", help="run fewer chains and steps")
    add("--only", type=str.lower, metavar="NAME", help="run only one topic's or target's studies")
    add("--redraw", action="store_true", help="redraw from OUT/paper.json, without sampling")
    _run_flags(parser, "DIR")
    parser.set_defaults(out=Path("gmala-paper"))


def _benchmark_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--target", nargs="+", type=str.lower, choices=list(CASES), help="(default: all)")
    add(
        "--chains",
        "--num-chains",
        nargs="+",
        type=_whole(1),
        default=[128, 1024],
        metavar="N",
        help="the numbers of chains (default: 128 1024)",
    )
    _shared_flags(add, "float32")
    parser.set_defaults(out=Path("gmala-benchmark"))


def _target_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help=_TARGET_HELP)
    add = parser.add_argument_group("the target").add_argument
    add(
        "--data",
        type=_path,
        metavar="FILE",
        help="pass the file's columns or entries to the model as keyword arguments, with text as "
        "integer codes (CSV or JSON up to 64 MB, or NPZ up to 1 GB)",
    )
    add(
        *_START_FLAGS,
        metavar="VALUE",
        help="where the chains start: JSON, a list such as 0,0, or a name in the model file "
        "(default: the model's own start, or the file's initial_position)",
    )
    add("--dim", type=_whole(1), metavar="D", help="start from D zeros, or D copies of --start")
    add(
        "--observable",
        metavar="NAME",
        help="the function whose mean is estimated: a name in the model file, or file.py:name "
        "(default: the file's observable, or else the position)",
    )
    switch = argparse.BooleanOptionalAction
    add("--precondition", action=switch, default=True, help="whether tuning rescales the target")
    add("--learn-map", action=switch, help="whether tuning learns a change of variables")


def _run_flags(parser: argparse.ArgumentParser, checkpoint: str) -> None:
    add = parser.add_argument_group("the run").add_argument
    add("--chains", "--num-chains", type=_whole(1), metavar="N", help="the number of chains")
    _shared_flags(add, "float64")
    add("--checkpoint", type=_path, metavar=checkpoint, help="save progress there, and resume it")


def _shared_flags(add: Callable[..., object], dtype: str) -> None:
    add("--steps", "--num-steps", type=_whole(1), metavar="N", help="the steps of each chain")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("--dtype", choices=("float32", "float64"), default=dtype, help=f"(default: {dtype})")
    add("--device", type=_device, choices=("cpu", "gpu", "tpu"), help="(default: JAX's choice)")
    add("--out", type=_path, metavar="DIR", help="write the results and figures there")
    add("--traceback", action="store_true", help="show where an error was raised")


def _join_numbers(argv: Sequence[str]) -> list[str]:
    """Turn `--start -1 2` into `--start=-1,2`, since argparse takes -1,2 or -1e3 for a flag."""
    words: list[str] = []
    for word in argv:
        flag, _, values = words[-1].partition("=") if words else ("", "", "")
        if flag in _LIST_FLAGS and _NUMBERS.fullmatch(word) and _NUMBERS.fullmatch(values or "0"):
            words[-1] = f"{flag}={','.join(filter(None, [values.rstrip(','), word]))}"
        else:
            words.append(word)
    return words


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        value = _float(text)
        if not (value.is_integer() and value >= least):
            raise argparse.ArgumentTypeError(f"must be a whole number, {least} or more, not {text}")
        return int(value)

    return convert


def _numbers(above: float) -> Callable[[str], list[float]]:
    def convert(text: str) -> list[float]:
        values = [_float(word) for word in text.rstrip(",").split(",")]
        if not all(above < value < math.inf for value in values):
            kind = "positive, finite" if above == 0 else "finite"
            raise argparse.ArgumentTypeError(f"must be a {kind} number, not {text}")
        return values

    return convert


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _device(text: str) -> str:
    return "gpu" if text.lower() == "cuda" else text.lower()


def _path(text: str) -> Path:
    return Path(text).expanduser()
