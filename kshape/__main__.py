import sys

from kshape._cli import main

sys.exit(main())
