"""pydicom, for all of lpd to import from here.

Its GDCM plug-in takes any folder named `dl` in the working directory for a module of Python 2's,
and fails.
"""

import sys
from typing import Any

_modules: dict[str, Any] = sys.modules
_users_own = _modules.get("dl")
_modules["dl"] = None  # so that importing it fails
try:
    import pydicom
    import pydicom.pixels
finally:
    del _modules["dl"]
    if _users_own is not None:
        _modules["dl"] = _users_own

__all__ = ["pydicom"]
