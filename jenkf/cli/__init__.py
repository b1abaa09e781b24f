"""The command line: `jenkf demo` and `jenkf fit`."""

from jenkf.cli.commands import main

__all__ = ["main"]
