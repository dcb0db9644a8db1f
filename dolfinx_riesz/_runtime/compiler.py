"""Numba's compiler, less the work that no kernel gains from.

Numba treats each function that a kernel calls, its own `min` and `np.empty` among them, like a
kernel: it optimises it and makes machine code, and then does both again for the caller's copy.
It also counts references in functions that own no array, and LLVM must take that out again.

Custom pipelines are documented, but the methods of `_Library` are not. So this is used only with
the versions of numba that it was tried on, and any other compiles the same kernels more slowly.
"""

import gc
import inspect
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import (
    codegen,
    compiler,
    compiler_machinery,
    ir,
    typed_passes,
    types,
    untyped_passes,
)

_TRIED = (0, 61), (0, 68)
# Expressions that only pass on what they are given.
_PASSING = "build_tuple cast exhaust_iter getiter iternext pair_first pair_second phi"


def lean_options() -> dict[str, Any]:
    """The options of `numba.njit` that select this compiler, if it suits the installed numba."""
    first, last = _TRIED
    return {"pipeline_class": _Compiler} if first <= numba.version_info.short <= last else {}


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (passes,) = super().define_pipelines()
        passes.add_pass_after(_Borrow, typed_passes.NopythonTypeInference)
        code = self.state.func_id.code
        has_closures = "array" in code.co_names or any(map(inspect.iscode, code.co_consts))
        passes.passes[:] = [
            (_RewriteArrays if kind is typed_passes.NopythonRewrites else kind, about)
            for kind, about in passes.passes
            if has_closures or kind is not untyped_passes.InlineClosureLikes
        ]
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        # Numba's lock is held, so no other thread's function meets this class of library.
        generator = self.state.targetctx.codegen()
        usual, collecting = generator._library_class, gc.isenabled()
        generator._library_class = _Library
        gc.disable()  # The compiler's many objects would set off searches of the whole heap.
        try:
            return super().compile_extra(function)
        finally:
            generator._library_class = usual
            if collecting:
                gc.enable()


class _Library(codegen.JITCodeLibrary):
    """The code of one function. If Python cannot call it, it waits for its caller's passes."""

    _final_module: Any
    _has_wrapper = False

    def _optimize_functions(self, module: Any) -> None:
        """Loops vectorise only after these early passes. A wrapper has none, and needs no pass."""
        self._has_wrapper |= module.name == "wrapper"
        defined = [function for function in module.functions if not function.is_declaration]
        if numba.version_info.short < (0, 68):
            super()._optimize_functions(module)
        elif module.name == "wrapper":
            for function in defined:
                if function.name.startswith("_ZN7cpython"):
                    function.add_function_attribute("noinline")
                    function.add_function_attribute("optnone")
        else:  # Numba would set the passes up anew for each declaration.
            super()._optimize_functions(SimpleNamespace(functions=defined))

    def _optimize_final_module(self) -> None:
        if self._has_wrapper:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._has_wrapper:
            super()._finalize_final_module()
            return
        # Numba will store a pointer in the function's environment, so that alone must exist.
        whole = self._final_module
        variables = (str(v) for v in whole.global_variables if "NumbaEnv" in v.name)
        self._final_module = llvm.parse_assembly("\n".join(variables))
        super()._finalize_final_module()
        self._final_module = whole


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _Borrow(compiler_machinery.FunctionPass):
    """Count no references in a function whose arrays are all its caller's, or views of them."""

    _name = "dolfinx_riesz_borrow"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        models = state.targetctx.data_model_manager
        counted = {name for name, t in state.typemap.items() if models[t].contains_nrt_meminfo()}
        statements = (s for block in state.func_ir.blocks.values() for s in block.body)
        if all(_only_borrows(s, counted, state.typemap) for s in statements):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _RewriteArrays(typed_passes.NopythonRewrites):
    """Numba's search for array expressions, in those functions that can have any."""

    _name = "dolfinx_riesz_rewrite_arrays"

    def run_pass(self, state: Any) -> bool:
        return state.targetctx.enable_nrt and super().run_pass(state)


def _only_borrows(statement: Any, counted: set[str], kinds: dict[str, Any]) -> bool:
    """Whether a statement surely allocates nothing, and neither takes nor hands on a reference."""
    involved = {variable.name for variable in statement.list_vars()} & counted
    if not involved:
        return not isinstance(statement, ir.DynamicRaise)
    if isinstance(statement, ir.SetItem | ir.StaticSetItem):
        return involved == {statement.target.name} and statement.value.name not in counted
    if not isinstance(statement, ir.Assign):
        return False
    value, gives_array = statement.value, statement.target.name in counted
    if not isinstance(value, ir.Expr):
        return True
    if value.op == "call":
        callee = kinds[value.func.name]
        key = getattr(callee, "typing_key", None)
        is_ours = isinstance(callee, types.Dispatcher) or _is_our_intrinsic(key)
        return key in (len, enumerate, zip) or (is_ours and not gives_array)
    if value.op == "getattr":
        return not gives_array or isinstance(kinds[value.value.name], types.BaseTuple)
    if value.op in ("getitem", "static_getitem"):
        is_plain = isinstance(kinds[value.value.name], types.Array | types.BaseTuple)
        return is_plain and involved <= {value.value.name, statement.target.name}
    return value.op in _PASSING.split()


def _is_our_intrinsic(key: Any) -> bool:
    return str(getattr(key, "__module__", "")).startswith("dolfinx_riesz.")
