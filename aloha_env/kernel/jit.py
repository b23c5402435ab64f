"""The decorators that compile the simulator with Numba.

This file and `cache` use private parts of Numba, which is why pyproject.toml caps its version.
"""

import contextlib
import gc
from collections.abc import Callable
from typing import TypeVar

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from aloha_env.kernel.cache import LOGGER, DiskCache

Function = TypeVar("Function", bound=Callable[..., object])
Result = TypeVar("Result")

if numba.config.DISABLE_JIT:
    raise ImportError("aloha-env's simulator exists only as compiled code: unset NUMBA_DISABLE_JIT")

# Compiled code never allocates, so reference counts (atomic operations on every call) are switched off.
# Nothing calls it from C, so that wrapper needs no compiling.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _LinkOnlyLibrary(JITCodeLibrary):
    """The code of a helper, which only ever runs as linked into its callers.

    Numba would optimise it and make machine code for it at every level of the calls, which is 40% of the wait.
    """

    def _optimize_final_module(self) -> None:
        """Do nothing: the outermost caller optimises all of its helpers, once."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True
        self._get_module_for_linking()
        # Numba still looks these globals up in the machine code, so a module with nothing else is compiled.
        names = [variable.name for variable in self._final_module.global_variables if "NumbaEnv" in variable.name]
        source = "".join(f'@"{name}" = common global i8* null\n' for name in names)
        self._final_module: binding.ModuleRef = binding.parse_assembly(source)
        super()._finalize_final_module()


class _HelperCompiler(Compiler):
    def compile_extra(self, function: Callable[..., object]) -> object:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, and keep its machine code on disk.

    It must not allocate. It may call helpers from its own folder and the kernel's, since an edit of any file there
    makes it compile again.
    """
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    with contextlib.suppress(OSError, RuntimeError):  # In a read-only install, every process compiles.
        dispatcher._cache = DiskCache(dispatcher)
    return dispatcher


def helper(function: Function, **options: object) -> Function:
    """Compile a function that only compiled code calls. `options` are those of `numba.njit`."""
    dispatcher = numba.njit(function, pipeline_class=_HelperCompiler, no_cpython_wrapper=True, **_OPTIONS, **options)

    # Numba gives each constant a type of its own. A helper that is passed a counter would be compiled for its first
    # value, 0, and again for any integer. LLVM finds the true constants by itself.
    def without_constants(types: tuple[object, ...], keywords: dict[str, object]) -> object:
        plain_types = tuple(numba.types.unliteral(one) for one in types)
        return type(dispatcher).get_call_template(dispatcher, plain_types, keywords)

    dispatcher.get_call_template = without_constants
    return dispatcher


def inlined(function: Function) -> Function:
    """Compile a helper of a hot loop into its callers."""
    return helper(function, forceinline=True)


def summing(function: Function) -> Function:
    """Compile a helper whose sums may be reordered, which lets them vectorise."""
    return helper(function, fastmath={"reassoc", "nsz"})


def bound_to_types(
    function: Callable[..., Result], *arguments: object, announce: str | None = None
) -> Callable[..., Result]:
    """Return the version of a `compiled` function for arguments of these types. Calls to it skip all checks of types.

    If that version has yet to be compiled, the user is told so, with `announce` as its name.
    """
    dispatcher: numba.core.dispatcher.Dispatcher = function
    signature = tuple(numba.typeof(argument) for argument in arguments)
    if announce and signature not in dispatcher.signatures:
        _announce(announce, dispatcher, signature)
    # The compiler makes millions of objects, and looking for cycles among them would be a tenth of the wait.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return dispatcher.compile(signature)
    finally:
        if was_collecting:
            gc.enable()


def _announce(name: str, dispatcher: "numba.core.dispatcher.Dispatcher", signature: tuple[object, ...]) -> None:
    """Tell the user of the wait, unless the code is on disk, and say whether it will come again."""
    if not isinstance(dispatcher._cache, DiskCache):
        outlook = "It has no cache, so every process does so. If no folder is writable, set NUMBA_CACHE_DIR."
    elif dispatcher._cache.holds(signature):
        return
    else:
        outlook = "Later runs load this part from the cache."
    LOGGER.warning(f"aloha-env: compiling {name} ({dispatcher.__name__}), which takes some seconds. {outlook}")
