"""Keep digital elevation models current. The public API is what `__all__` lists."""

import lazy_loader

# The names are in __init__.pyi. Each loads on first use, so that `demassim --help` imports no numerical library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
