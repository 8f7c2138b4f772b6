"""Control of decoherence-free subsystems under coloured noise.

`__init__.pyi` lists the public names, and docs/api.md describes them and the conventions. docs/architecture.md is the
map of the package.
"""

import lazy_loader

__version__ = "1.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
