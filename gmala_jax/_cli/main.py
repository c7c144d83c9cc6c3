"""The entry point: set JAX up, run one command, and turn its errors into one line."""

import contextlib
import os
import sys
import traceback
from collections.abc import Iterator, Sequence

import jax

from gmala_jax._cli import benchmark, compare, paper, sample
from gmala_jax._cli.arguments import parse
from gmala_jax._cli.model_file import ModelFiles
from gmala_jax._cli.output import complain
from gmala_jax._system import jax_internals
from gmala_jax._system.installation import install_command

_COMMANDS = {
    "compare": compare.command,
    "sample": sample.command,
    "paper": paper.command,
    "benchmark": benchmark.command,
}
_USERS_ERRORS = ValueError, TypeError, OSError, MemoryError, jax.errors.JaxRuntimeError
# As a shell reports them: 128 plus the signal's number.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run `gmala` with these arguments, and return its exit status."""
    argv = sys.argv[1:] if argv is None else [str(word) for word in argv]
    with ModelFiles() as files:
        try:
            arguments = parse(argv)
            with _precision(arguments.dtype), _device(arguments.device):
                is_complete = _COMMANDS[arguments.command](arguments, files)
        except KeyboardInterrupt:
            complain("Interrupted.")
            return _INTERRUPTED
        except BrokenPipeError:  # Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE
        except Exception as error:
            message = files.explain(error)
            if message is None and not isinstance(error, _USERS_ERRORS):
                raise
            if "--traceback" in argv:
                traceback.print_exc()
            complain(f"gmala: error: {' '.join((message or str(error)).split())}")
            return 2
    return 0 if is_complete else _INTERRUPTED


@contextlib.contextmanager
def _precision(dtype: str) -> Iterator[None]:
    """Set x64 globally: it must hold in all threads, and before a model file makes its arrays."""
    before = jax_internals.setting("jax_enable_x64")
    jax.config.update("jax_enable_x64", dtype == "float64")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def _device(kind: str | None) -> contextlib.AbstractContextManager[object]:
    if kind is None:
        return contextlib.nullcontext()
    try:
        jax.local_devices(backend=kind)
    except RuntimeError as error:
        remedy = {
            "gpu": f"For an NVIDIA card, install JAX with CUDA: {install_command('cuda')}",
            "tpu": 'Install JAX for one: pip install "jax[tpu]"',
            "cpu": "Unset JAX_PLATFORMS.",
        }
        raise ValueError(f"--device {kind}: JAX finds no {kind.upper()}. {remedy[kind]}") from error
    return jax.default_device(kind)
