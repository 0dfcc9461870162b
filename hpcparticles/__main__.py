import sys

from hpcparticles.cli.main import main

sys.exit(main())
