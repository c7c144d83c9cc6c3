"""`python -m gmala_jax` is the `gmala` command."""

import sys

from gmala_jax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
