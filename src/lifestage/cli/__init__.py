"""The `lifestage` command.

Exit status: 0 when done, 2 for bad input (one message, no traceback), 1 otherwise.
"""

from lifestage.cli.commands import app

__all__ = ["app"]
