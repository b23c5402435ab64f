"""Numba decorators, with a disk cache that cannot go stale and is optional."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import binding, ir
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code never allocates, so reference counts (atomic operations on every call) are switched off.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


class _LinkOnlyLibrary(JITCodeLibrary):
    """The code of a helper, which only ever runs as linked into its callers.

    Numba would optimise it and make machine code for it at every level of the calls, which is 40% of the wait.
    """

    def _optimize_final_module(self) -> None:
        """The outermost caller optimises it all, once."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True
        self._get_module_for_linking()
        # Numba still looks these globals up in the machine code.
        names = [variable.name for variable in self._final_module.global_variables if "NumbaEnv" in variable.name]
        self._final_module: Any = binding.parse_assembly(
            "".join(f'@"{one}" = common global i8* null\n' for one in names)
        )
        super()._finalize_final_module()


class _HelperCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _HelperCompiler, **_OPTIONS}


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all of Numba's compiler, and SciPy with it."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def holds(self, signature: Any, target_context: Any) -> bool:
        return self._index_key(signature, target_context.codegen()) in self._cache_file._load_index()


@functools.cache
def _source_digest(folder: Path) -> str:
    files = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def compiled(function: Function) -> Function:
    """Compile a function that Python calls. It may call helpers from its own folder and the kernel's."""
    # Numba only watches the function's own file. It names cache files after __qualname__, so a digest
    # there makes an edit to any helper miss the cache.
    function.__qualname__ += "_" + _source_digest(Path(function.__code__.co_filename).parent)
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # With no writable cache folder, every process compiles.
        dispatcher._cache = _QuickCache(function)
    return dispatcher


def bound_to_types(function: Any, *arguments: Any, announce: str | None = None) -> Any:
    """A compiled function's version for arguments like these. Calling it skips all checks of their types.

    If it has yet to be compiled, the user is told so, with `announce` as its name.
    """
    if numba.config.DISABLE_JIT:
        raise ValueError("the simulator exists only as compiled code: unset NUMBA_DISABLE_JIT")
    signature = tuple(map(numba.typeof, arguments))
    if announce and signature not in function.overloads and not _is_cached(function, signature):
        logging.getLogger("aloha_env").warning(f"aloha-env: compiling {announce}, on first use only (about 10 s)")
    return function.compile(signature)


def _is_cached(function: Any, signature: tuple[Any, ...]) -> bool:
    cache = function._cache
    return isinstance(cache, _QuickCache) and cache.holds(signature, function.targetctx)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return numba.njit(**_INTERNAL)(function)


def inlined(function: Function) -> Function:
    """Compile a helper of a hot loop into its callers."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def summing(function: Function) -> Function:
    """Compile a helper whose sums may be reordered, which lets them vectorise."""
    return numba.njit(fastmath={"reassoc", "nsz"}, **_INTERNAL)(function)


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def bits_to_float(typing_context: Any, bits: Any) -> Any:
    return numba.float64(numba.uint64), _bitcast


@intrinsic
def float_to_bits(typing_context: Any, number: Any) -> Any:
    return numba.uint64(numba.float64), _bitcast


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to the first element of an intrinsic's first argument."""
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


@intrinsic
def fetch_and_add(typing_context: Any, counter: Any, amount: Any) -> Any:
    """Add to counter[0] atomically and return its former value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _data(context, builder, signature, arguments), arguments[1], "seq_cst")

    return numba.int64(counter, numba.int64), generate


@intrinsic
def atomic_read(typing_context: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_data(context, builder, signature, arguments), "seq_cst", 8)

    return numba.int64(counter), generate


@intrinsic
def atomic_write(typing_context: Any, counter: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store_atomic(arguments[1], _data(context, builder, signature, arguments), "seq_cst", 8)

    return numba.void(counter, numba.int64), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Hint that array[index] will be written soon. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = _data(context, builder, signature, arguments)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, word(1), word(3), word(1)])  # for writing, keep close, data

    return numba.void(array, numba.int64), generate


@intrinsic
def rarely(typing_context: Any, condition: Any) -> Any:
    """The condition, with a hint that keeps its branch's register spills out of the loop around it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = ir.IntType(1)
        expect = builder.module.declare_intrinsic("llvm.expect", [bit], ir.FunctionType(bit, [bit, bit]))
        return builder.call(expect, [arguments[0], bit(0)])

    return numba.boolean(numba.boolean), generate
