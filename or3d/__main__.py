"""`python -m or3d` is the `or3d` command."""

import sys

from or3d.cli import main

sys.exit(main())
