"""`python -m jaxda`."""

import sys

from jaxda.cli import main

sys.exit(main())
