"""Compiles a kernel for this processor, and hands it to XLA as a foreign function."""

import ctypes
import hashlib
import threading
from contextlib import suppress
from pathlib import Path

import jax

from jaxsim.core.errors import InputError
from jaxsim.core.files import atomic_write
from jaxsim.jaxprs.emitter import llvm
from jaxsim.jaxprs.emitter.arrays import ALIGNMENT
from jaxsim.jaxprs.emitter.kernel import Emitted
from jaxsim.jaxprs.emitter.targets import Target

# Raise it when `llvm.py` compiles in another way, so that no cached code is loaded.
_CODE_VERSION = 1
_registered: set[str] = set()
_engines: list[object] = []  # they own the memory of the kernels
_registering = threading.Lock()

# The offsets are those of `XLA_FFI_CallFrame` and its parts, in jaxlib's xla/ffi/api/c_api.h. XLA
# first calls a handler with an extension of type 1, to ask which version it was written for.
_HANDLER = """
define ptr @NAME(ptr %frame) #1 {{
  %extension.at = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %extension.at
  %is.extended = icmp ne ptr %extension, null
  br i1 %is.extended, label %extended, label %run
extended:
  %type.at = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type.at
  %is.question = icmp eq i32 %type, 1
  br i1 %is.question, label %answer, label %run
answer:
  %metadata.at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.at
  %version = getelementptr i8, ptr %metadata, i64 8
  store {{i64, ptr, i32, i32}} {{i64 24, ptr null, i32 0, i32 3}}, ptr %version
  %traits = getelementptr i8, ptr %metadata, i64 32
  store i32 0, ptr %traits
  ret ptr null
run:
{pointers}
  %padded = getelementptr i8, ptr %array{last}, i64 {padding}
  %scratch = call ptr @llvm.ptrmask.p0.i64(ptr %padded, i64 -{alignment})
  br label %group
group:
  %first = phi i64 [0, %run], [%next, %group]
  call void @lanes({arrays}, ptr %scratch, i64 %first)
  %next = add i64 %first, {width}
  %more = icmp ult i64 %next, {lanes}
  br i1 %more, label %group, label %done
done:
  ret ptr null
}}
define internal ptr @data(ptr %frame, i64 %list.offset, i64 %position) alwaysinline {{
  %list.at = getelementptr i8, ptr %frame, i64 %list.offset
  %list = load ptr, ptr %list.at
  %buffer.at = getelementptr ptr, ptr %list, i64 %position
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr i8, ptr %buffer, i64 24
  %data = load ptr, ptr %data.at
  ret ptr %data
}}
declare ptr @llvm.ptrmask.p0.i64(ptr, i64)
attributes #0 = {{ noinline nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }}
attributes #1 = {{ nounwind }}
"""
_ARGUMENTS, _RESULTS = 72, 112


def with_handler(emitted: Emitted, arguments: int, lanes: int, width: int) -> str:
    """The whole module. Its handler takes the scratch memory as one more result, and is `@NAME`."""
    places = [(_ARGUMENTS, position) for position in range(arguments)]
    places += [(_RESULTS, position) for position in range(emitted.pointers - arguments + 1)]
    pointers = (
        f"  %array{array} = call ptr @data(ptr %frame, i64 {offset}, i64 {position})"
        for array, (offset, position) in enumerate(places)
    )
    return emitted.text + _HANDLER.format(
        pointers="\n".join(pointers),
        arrays=", ".join(f"ptr %array{array}" for array in range(emitted.pointers)),
        last=emitted.pointers,
        padding=ALIGNMENT - 1,
        alignment=ALIGNMENT,
        width=width,
        lanes=lanes,
    )


def register(module: str, target: Target) -> str:
    """The name by which XLA calls the module's handler. It is a hash of all that decides the
    machine code, since JAX's own cache of programs knows a kernel by its name alone."""
    identity = repr(
        (_CODE_VERSION, module, target.triple, target.processor, target.features, llvm.version())
    )
    name = f"jaxsim_{hashlib.sha256(identity.encode()).hexdigest()[:32]}"
    with _registering:
        if name not in _registered:
            if not (code := _read_cached(name)):
                code = llvm.object_code(module.replace("@NAME", f"@{name}"), target)
                _write_cached(name, code)
            handler = ctypes.CFUNCTYPE(None)(_load(code, name, target))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _registered.add(name)
    return name


def _load(code: bytes, name: str, target: Target) -> int:
    """The address of a function in the code."""
    binding = llvm.binding()
    empty = binding.parse_assembly("")
    engine = binding.create_mcjit_compiler(empty, llvm.machine(target))
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return engine.get_function_address(name)


def _cache_file(name: str) -> Path | None:
    """Beside XLA's own programs, if JAX keeps those in a local folder."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder, f"{name}-cache") if folder and "://" not in folder else None


def _read_cached(name: str) -> bytes | None:
    """Damaged code would crash the process, so it is stored after its own hash."""
    with suppress(OSError):
        if path := _cache_file(name):
            stored = path.read_bytes()
            return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None
    return None


def _write_cached(name: str, code: bytes) -> None:
    with suppress(OSError, InputError):
        if path := _cache_file(name):
            with atomic_write(path) as file:
                file.write(hashlib.sha256(code).digest() + code)
