import sys

from ddqueue.cli import main

sys.exit(main())
