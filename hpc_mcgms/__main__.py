"""``python -m hpc_mcgms`` is the ``mcgms`` command."""

import sys

from hpc_mcgms.cli import main

sys.exit(main())
