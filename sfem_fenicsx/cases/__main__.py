"""The command, as `python -m sfem_fenicsx.cases`."""

import sys

from sfem_fenicsx.cases.command import main

sys.exit(main())
