import sys

from mfgtf.cli.main import main

sys.exit(main())
