"""`python -m mmv_gpu`."""

import sys

from mmv_gpu._cli import main

if __name__ == "__main__":
    sys.exit(main())
