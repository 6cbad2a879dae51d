"""Lets a function that takes files take their addresses too."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from demassim.core.errors import DemassimError
from demassim.io.files.addresses import learnt, one_call, presentable, without_secrets

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def taking_addresses(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """It never sees their secrets, so it cannot write them anywhere."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        with one_call():
            if options.get("progress"):
                learnt["progress"] = options["progress"]
            try:
                return function(*without_secrets(arguments), **without_secrets(options))
            except DemassimError as error:
                if (whole := presentable(str(error))) != str(error):
                    error.args = (whole,)
                raise

    return call
