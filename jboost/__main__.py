"""`python -m jboost`."""

import sys

from jboost._cli import main

sys.exit(main())
