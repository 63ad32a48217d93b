"""Compiles LLVM text, through llvmlite."""

import functools
from types import ModuleType
from typing import Any

from jaxsim.jaxprs.emitter.targets import Target


@functools.cache
def binding() -> ModuleType:
    """Imported on first use, since many commands need no kernel."""
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


def version() -> tuple[int, ...]:
    return binding().llvm_version_info


def machine(target: Target) -> Any:
    maker = binding().Target.from_triple(target.triple)
    if not target.vector_bytes:
        return maker.create_target_machine(target.processor, opt=2)
    # This code reaches its constants however far away they are loaded.
    addressing = "static" if target.triple.startswith("x86") else "default"
    return maker.create_target_machine(target.processor, target.features, 2, addressing, jit=True)


def object_code(text: str, target: Target) -> bytes:
    compiler = machine(target)
    return compiler.emit_object(_optimised(text, compiler))


def assembly(text: str, target: Target) -> str:
    compiler = machine(target)
    return compiler.emit_assembly(_optimised(text, compiler))


def _optimised(text: str, compiler: Any) -> Any:
    llvm = binding()
    module = llvm.parse_assembly(text, context=llvm.create_context())
    module.triple, module.data_layout = compiler.triple, str(compiler.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(compiler, tuning)
    passes.getModulePassManager().run(module, passes)
    return module
