"""Tables as people save them: read right, or refused with the cause and the remedy."""

from gms.cli.tables.options import Reading, Role
from gms.cli.tables.reader import read_table

__all__ = ["Reading", "Role", "read_table"]
