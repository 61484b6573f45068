"""The command line: a thin shell that nothing else imports. Only `main` is public."""

import signal
import sys
import threading
from collections.abc import Sequence

from . import parser
from .errors import EXPECTED, explain

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = parser.build().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    # As an exception, a request to stop lets unfinished files be removed.
    is_main = threading.current_thread() is threading.main_thread()
    usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number)) if is_main else None
    try:
        return arguments.run(arguments)
    except EXPECTED as error:
        print(f"torchscad: {explain(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        if usual is not None:
            signal.signal(signal.SIGTERM, usual)
