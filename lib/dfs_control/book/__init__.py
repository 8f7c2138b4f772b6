"""What the notebooks use besides the public names. `__init__.pyi` lists it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
