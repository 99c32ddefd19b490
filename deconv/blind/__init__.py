"""Unknown blur: the object and the wavefronts by phase diversity.

The package is also the function of its name: `deconv.blind(channels, ...)` is `deconv.api.unknown.blind`.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any


class _CallablePackage(ModuleType):
    """Importing any module in here binds `deconv.blind` to the package, so the package must take the call."""

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        # By name and on first use, as `deconv` finds its other entry points: they live above this layer.
        function: Callable[..., Any] = import_module("deconv.api.unknown").blind
        return function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)


sys.modules[__name__].__class__ = _CallablePackage
