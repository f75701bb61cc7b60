import sys

from gpubeam.cli.main import main

sys.exit(main())
