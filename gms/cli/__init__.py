"""The `gms` command. Nothing heavy is imported until the arguments have been read."""

from gms.cli.running import main

__all__ = ["main"]
