"""Spare Numba's compiler the work that it repeats, and the work that no kernel needs. The machine code is the same."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType
from typing import Any

from numba.core import ir, types
from numba.core.targetconfig import ConfigStack

_KNOWN: dict[Any, Any] = {}  # the signature of each call that has been typed


@contextmanager
def replacing(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = vars(owner).get(name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        delattr(owner, name) if before is None else setattr(owner, name, before)


@contextmanager
def taking_shortcuts() -> Iterator[None]:
    """The caller holds Numba's compiler lock."""
    from numba.core.compiler_machinery import PassManager
    from numba.core.lowering import BaseLower
    from numba.core.typing.context import BaseContext

    with ExitStack() as stack:
        for owner, name in ((BaseContext, "resolve_function_type"), (types.BaseFunction, "get_call_type")):
            stack.enter_context(replacing(owner, name, _remembering(getattr(owner, name))))
        stack.enter_context(replacing(PassManager, "_runPass", _run_pass))
        stack.enter_context(replacing(ir.Inst, "_rec_list_vars", _variables))
        stack.enter_context(replacing(BaseLower, "create_cfunc_wrapper", lambda _: None))  # an entry from C
        stack.enter_context(_not_collecting())
        yield


def _remembering(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """Numba works out the type of `a + b` afresh each time, from hundreds of candidates."""
    settings: dict[int, tuple[Any, str]] = {}

    def remembered(first: Any, second: Any, arguments: Any, keywords: Any) -> Any:
        flags = ConfigStack.top_or_none()
        if keywords or flags is None or not all(isinstance(each, types.Type) for each in arguments):
            return resolve(first, second, arguments, keywords)
        if id(flags) not in settings:
            settings[id(flags)] = flags, flags.summary()
        key = settings[id(flags)][1], first, second, *arguments
        if (signature := _KNOWN.get(key)) is None:
            signature = _KNOWN[key] = resolve(first, second, arguments, keywords)
        return signature

    return remembered


def _run_pass(manager: Any, _: int, step: Any, state: Any) -> None:
    """With no events, timers or checks around it, and only if it can find something to do."""
    name, code = step.name(), state.func_id.code
    if name == "inline_closure_likes" and not any(isinstance(each, CodeType) for each in code.co_consts):
        return
    if name == "nopython_rewrites" and not state.flags.nrt:  # it fuses expressions that allocate arrays
        return
    step.analysis = manager._analysis
    step.run_initialization(state)
    step.run_pass(state)
    step.run_finalizer(state)


def _variables(_: Any, value: Any) -> list[Any]:
    """Those in a part of an instruction. Numba's own test of each part's class is slow."""
    kind = type(value)
    if kind is ir.Var:
        return [value]
    if kind is dict:
        value = value.values()
    elif not issubclass(kind, (list, tuple)):
        return value.list_vars() if ir.Inst in kind.__mro__ else []
    found = []
    for part in value:
        if type(part) is ir.Var:
            found.append(part)
        elif part is not None and type(part) not in (str, ir.Loc):
            found += _variables(_, part)
    return found


@contextmanager
def _not_collecting() -> Iterator[None]:
    """Compiling makes millions of objects that all live to its end."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # this makes them old, or the next collection would visit them all
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()
