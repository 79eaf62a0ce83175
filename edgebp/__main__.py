import sys

from edgebp.cli import main

sys.exit(main())
