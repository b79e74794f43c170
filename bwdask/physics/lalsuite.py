"""LAL's two Python packages, imported without the page of advice that they print in Jupyter."""

import warnings

from bwdask.surroundings import mend_lal_debug_level

mend_lal_debug_level()
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Wswiglal-redir-stdio")
    import lal
    import lalpulsar

__all__ = ["lal", "lalpulsar"]
