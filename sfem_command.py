"""The start of the command `sfem`.

It lies outside the package, whose import takes a second, so that Ctrl-C is quiet during that too.
"""

import os
import signal
import sys


def main() -> int:
    """Run the command, and return its exit status."""
    # An exception inside the import of a compiled module could turn into any other.
    usual = signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    from sfem_fenicsx.cases import command

    signal.signal(signal.SIGINT, usual)
    return command.main()


if __name__ == "__main__":
    sys.exit(main())
