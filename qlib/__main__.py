"""`python -m qlib`, the same as the `qlib` command."""

import sys

from qlib._cli import main

sys.exit(main())
