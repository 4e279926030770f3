"""Give a public function the keywords that its options declare."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, cast

from snnpl_dask.options import Options, declarations
from snnpl_dask.wording import naming_keywords

Function = TypeVar("Function", bound=Callable[..., Any])


def public(*classes: type[Options]) -> Callable[[Function], Function]:
    """Decorate a public function: `**options` becomes named keywords in its signature and its docstring.

    `make stub` writes the same for editors and type checkers. Messages name keywords, not flags.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            with naming_keywords():
                return function(*arguments, **keywords)

        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        keywords, entries = [], []
        for name, option in declarations(*classes).items():
            annotation = option.kind.annotation
            default = None if option.default in ({}, ()) else option.default
            if default is None and annotation is not Any:
                annotation = annotation | None
            keywords.append(
                inspect.Parameter(
                    name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
                )
            )
            choices = f" : {{{', '.join(map(repr, option.kind.choices))}}}" if option.kind.choices else ""
            entries.append(f"{name}{choices}\n{textwrap.indent(textwrap.fill(option.described, 96), '    ')}")
        call.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        call.__annotations__ = function.__annotations__ | {each.name: each.annotation for each in keywords}
        call.__annotations__.pop("options", None)
        call.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("**options", "\n".join(entries))
        return cast(Function, call)

    return decorate
