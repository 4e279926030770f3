"""Write __init__.pyi, where editors and type checkers find the keywords: `make stub`."""

import inspect
import re
import subprocess
import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, ForwardRef, Literal, Union, get_args, get_origin

import snnpl_dask

STUB = Path(snnpl_dask.__file__).with_suffix(".pyi")

_HEAD = """\
# Written by `make stub` from the declarations of the options. Do not edit it.
import datetime
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import matplotlib.axes
import xarray
from numpy.typing import ArrayLike

from snnpl_dask.results.fitted_model import FittedModel
"""


def _type(annotation: Any) -> str:
    from numpy.typing import ArrayLike

    origin, parts = get_origin(annotation), get_args(annotation)
    if isinstance(annotation, str | ForwardRef):
        return getattr(annotation, "__forward_arg__", str(annotation))
    if annotation == ArrayLike:
        return "ArrayLike"
    if origin is Literal:
        return f"Literal[{', '.join(map(repr, parts))}]"
    if origin in (Union, type(int | str)):
        return " | ".join(map(_type, parts))
    if origin is not None:
        return f"{_type(origin)}[{', '.join(map(_type, parts))}]"
    package = annotation.__module__.partition(".")[0]
    prefix = f"{package}." if package in ("os", "datetime", "xarray") else ""
    return "None" if annotation is type(None) else f"{prefix}{annotation.__name__}"


def _function(function: Callable[..., Any]) -> str:
    signature, parameters = inspect.signature(function), []
    for name, each in signature.parameters.items():
        if each.kind == each.KEYWORD_ONLY and "*" not in parameters:
            parameters.append("*")
        default = "" if each.default is each.empty else f" = {each.default!r}"
        parameters.append(name if name == "self" else f"{name}: {_type(each.annotation)}{default}")
    text, result = ", ".join(parameters), _type(signature.return_annotation)
    body = textwrap.indent(f'r"""{function.__doc__}\n"""\n', "    ")
    if not result.startswith("xarray.Dataset | "):
        return f"def {function.__name__}({text}) -> {result}:\n{body}"
    # The result is a dictionary exactly when there is an output.
    forms = {"xarray.Dataset": "output: None = None", result.split(" | ")[1]: r"output: \1"}
    texts = {kind: re.sub(r"output: (.*?) [|] None = None", output, text) for kind, output in forms.items()}
    return "".join(
        f"@overload\ndef {function.__name__}({each}) -> {kind}:\n{body}" for kind, each in texts.items()
    )


def stub() -> str:
    imports, definitions = [], ["__version__: str\n"]
    for name in snnpl_dask.__all__[1:]:
        each = getattr(snnpl_dask, name)
        if inspect.isfunction(each):
            definitions.append(_function(each))
        elif each is snnpl_dask.Fit:
            methods = [
                _function(method) for method in vars(each).values() if hasattr(method, "__signature__")
            ]
            body = f'"""{inspect.getdoc(each)}\n"""\n{"".join(methods)}'
            definitions.append(f"class Fit(FittedModel):\n{textwrap.indent(body, '    ')}")
        else:
            imports.append(f"from {each.__module__} import {name}\n")
    text = "".join([_HEAD, *imports, f"__all__ = {sorted(snnpl_dask.__all__)}\n", *definitions])
    for step in (["check", "--fix-only", "--select", "I,RUF022"], ["format"]):
        command = [sys.executable, "-m", "ruff", *step, "--stdin-filename", str(STUB), "-"]
        text = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    return text


if __name__ == "__main__":
    STUB.write_text(stub(), encoding="utf-8")
