"""Compiling a kernel's pieces only as far as linking needs. It builds on private classes of Numba.

Numba optimises each function and generates its machine code, and then does both again in every function
that calls it. A kernel's pieces are never called on their own, so that work is done once, in the kernel.
"""

import copy
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _UnoptimisedLibrary(JITCodeLibrary):
    """The LLVM code of one function, which is left for its callers to optimise."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class LinkingCompiler(Compiler):
    """The compiler for a function that only other compiled functions call."""

    def define_pipelines(self) -> Any:
        state = self.state
        codegen = copy.copy(state.targetctx.codegen())
        # Without machine code there is no address at which to store the function's Python objects.
        codegen.set_env = lambda name, environment: None
        state.library = _UnoptimisedLibrary(codegen, state.func_id.func_qualname)
        return super().define_pipelines()
