"""`python -m gms` is the `gms` command."""

from gms import cli

if __name__ == "__main__":
    raise SystemExit(cli.main())
