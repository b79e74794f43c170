"""The tables that users write: segment lists, timestamps, noise curves and line lists.

Each kind has a module, which checks what its columns mean. They all get their rows from `rows.read_table`.
"""

from bwdask.formats.tables.line_lists import Line, read_line_list
from bwdask.formats.tables.noise_curves import read_asd
from bwdask.formats.tables.segments import read_segments
from bwdask.formats.tables.time_columns import NANOSECONDS
from bwdask.formats.tables.timestamps import read_timestamps

__all__ = ["NANOSECONDS", "Line", "read_asd", "read_line_list", "read_segments", "read_timestamps"]
