"""Learned Primal-Dual reconstruction.

The names in `__init__.pyi` are the public Python interface; submodules are private.
"""

import lazy_loader

__version__ = "0.4.0"
# Imported on first use, so that `--help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
