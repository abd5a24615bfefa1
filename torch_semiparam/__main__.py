import sys

from torch_semiparam.cli import main

if __name__ == "__main__":
    sys.exit(main())
