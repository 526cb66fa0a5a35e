import sys

from hpcbpx.cli.main import main

sys.exit(main())
