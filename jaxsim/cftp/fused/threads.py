"""Launches a program of scalars once for each lane, through Pallas and its Mosaic GPU back end.

Pallas gives a group of 128 threads one value for a scalar. Here every scalar derives from the
thread's own index, so that loops and branches are each thread's own, as in CUDA C.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas
from jax.experimental.mosaic import gpu as mosaic
from jax.experimental.pallas import mosaic_gpu
from jax.extend.core import Primitive
from jax.typing import DTypeLike
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import arith, gpu, llvm, math, memref

_GROUP = 128
_SCALAR = mosaic_gpu.Layout.WG_SPLAT(())
# Pallas leaves a shift by 32 or more undefined, where PTX and XLA give 0. Its float32 division is
# off by up to two units in the last place, which could change which event is drawn.
# LLVM would rearrange the cipher's sums around the loop's counter, into twice as many.
_INSTRUCTIONS = {
    ("add", "uint32"): "add.u32 $0, $1, $2;",
    ("shift_left", "uint32"): "shl.b32 $0, $1, $2;",
    ("shift_right_logical", "uint32"): "shr.u32 $0, $1, $2;",
    ("div", "float32"): "div.rn.f32 $0, $1, $2;",
}


class Memory:
    """A flat array in the GPU's memory."""

    def __init__(self, reference: Any) -> None:
        self.reference = reference

    def load(self, position: Array | int, dtype: DTypeLike) -> Array:
        """Truth values are kept as integers."""
        if not isinstance(position, Array):
            # LLVM would load every constant before the outermost loop, and run out of registers.
            kind, text = ir.IntegerType.get_signless, f"mov.u32 $0, {position};"
            hidden = partial(llvm.inline_asm, has_side_effects=True)
            position = _emit(lambda: hidden(kind(32), [], text, "=r"), np.int32)
        value = self.reference[position]
        return value != 0 if dtype == np.bool_ else value

    def store(self, position: Array, value: Array) -> None:
        """Pallas's own store of a scalar would keep that of one thread alone."""

        @mosaic_gpu.inline_mgpu(arg_types=(mosaic_gpu.RefType(), _SCALAR, _SCALAR))
        def store(context: object, reference: ir.Value, position: Any, value: Any) -> None:
            index = arith.index_cast(ir.IndexType.get(), position.registers.item())
            memref.store(value.registers.item(), reference, [index])

        store(self.reference, position, jnp.asarray(value, self.reference.dtype))


def launch(
    program: Callable[[Array, list[Memory]], None],
    lanes: int,
    read: Sequence[Array],
    written: Sequence[Array],
    scratch: Sequence[jax.ShapeDtypeStruct],
) -> list[Array]:
    """Runs `program(lane, memories)` for every lane, and returns the arrays that are written.
    The memories are those of the three lists, in order."""
    changing = list(map(jax.new_ref, written))

    def body(*references: object) -> None:
        thread = _emit(
            lambda: arith.index_cast(
                ir.IntegerType.get_signless(32), gpu.thread_id(gpu.Dimension.x)
            ),
            np.int32,
        )
        lane = lax.axis_index("group") * _GROUP + thread
        ordered = *references[: len(read)], *changing, *references[len(read) :]
        pallas.when(lane < lanes)(lambda: program(lane, list(map(Memory, ordered))))

    settings = mosaic_gpu.CompilerParams(lowering_semantics=mosaic_gpu.LoweringSemantics.Lane)
    grid: dict[str, Any] = {"grid": (-(-lanes // _GROUP),), "grid_names": ("group",)}
    mosaic_gpu.kernel(body, out_type=list(scratch), compiler_params=settings, **grid)(*read)
    return list(map(jax.freeze, changing))


def bind(primitive: Primitive, scalars: Sequence[Array], params: dict[str, object]) -> Array:
    """An elementwise primitive with XLA's meaning, where Pallas lacks it or gives it another."""
    name, dtype = primitive.name, scalars[0].dtype
    by_constant = (
        name.startswith("shift") and isinstance(scalars[1], np.generic) and scalars[1] < 32
    )
    if not by_constant and (text := _INSTRUCTIONS.get((name, str(dtype)))):
        registers = "=f,f,f" if name == "div" else "=r,r,r"
        return _emit(
            lambda *both: llvm.inline_asm(both[0].type, both, text, registers), dtype, *scalars
        )
    if name.startswith("shift") and not by_constant:
        raise NotImplementedError(f"{name} of {dtype} by a variable")
    if name == "convert_element_type" and params["new_dtype"] == np.bool_:
        return jnp.asarray(scalars[0]) != 0
    if name == "floor":
        return _emit(math.floor, dtype, *scalars)
    return primitive.bind(*scalars, **params)


def _emit(build: Callable[..., Any], dtype: DTypeLike, *scalars: Array) -> Array:
    """The result of an operation that is written directly in the compiler's own language."""
    result = mosaic_gpu.ShapeDtypeStruct((), np.dtype(dtype), layout=_SCALAR)

    @mosaic_gpu.inline_mgpu(arg_types=(_SCALAR,) * len(scalars), return_type=result)
    def operation(context: object, *operands: Any) -> object:
        value = build(*(operand.registers.item() for operand in operands))
        return mosaic.FragmentedArray.splat(value, (), is_signed=mosaic.utils.is_signed(dtype))

    return operation(*map(jnp.asarray, scalars))
