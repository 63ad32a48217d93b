"""Runs a kernel's PTX on the CPU, by translating each instruction to C.

Threads run one after another, which is faithful since a fused kernel's threads share nothing.
An instruction that is not known here is an error.
"""

import ctypes
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

PRELUDE = """
#include <math.h>
#include <stdint.h>
typedef uint64_t u64; typedef int64_t s64; typedef uint32_t u32; typedef int32_t s32;
typedef uint16_t u16; typedef int16_t s16; typedef uint8_t u8; typedef int8_t s8;
typedef float f32; typedef double f64; typedef uint8_t pred;
typedef union { u64 u64; s64 s64; u32 u32; s32 s32; u16 u16; s16 s16; u8 u8; s8 s8;
                f32 f32; f64 f64; pred pred; } reg;
static f32 round_down(f64 exact) {
  f32 near = exact;
  return near > exact ? nextafterf(near, -INFINITY) : near;
}
"""
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
FORMULAS = {
    "mov": "{0}",
    "cvta": "{0}",
    "neg": "-{0}",
    "abs": "({0} < 0 ? -{0} : {0})",
    "sqrt": "sqrt({0})",
    "rsqrt": "1 / sqrt({0})",
    "rcp": "1 / {0}",
    "ex2": "exp2({0})",
    "mad": "{0} * {1} + {2}",
}
ROUNDINGS = {"rmi": "floor", "rzi": "trunc", "rni": "rint", "rpi": "ceil"}
# They set up what Mosaic GPU offers to kernels whose threads cooperate, and nothing reads them.
IGNORED = ("bar.", "fence.", "elect.", "shfl.")


def value(operand, kind):
    """An operand as a C expression of a PTX type."""
    kind = kind.replace("b", "u")
    if special := {"%tid.x": "thread", "%ctaid.x": "group"}.get(operand):
        return special
    if operand.startswith("!"):
        return f"!{value(operand[1:], kind)}"
    if re.match(r"%|[a-z]", operand):
        return f"r_{operand.lstrip('%')}.{kind}"
    if operand[:2] in ("0f", "0d"):
        return f"((reg){{.u64 = 0x{operand[2:]}ULL}}).{kind}"
    return f"({int(operand != '0')})" if kind == "pred" else f"(({kind})({operand.rstrip('U')}ULL))"


def address(operand, kind):
    base, _, offset = operand.strip("[]").partition("+")
    return f"*({kind.replace('b', 'u')} *)({value(base, 'u64')} + ({offset or 0}))"


def comparison(test, first, second):
    if test in ("nan", "num"):
        return f"{'!' * (test == 'num')}__builtin_isunordered({first}, {second})"
    plain = f"{first} {COMPARISONS[test[:2]]} {second}"
    if test.endswith("u"):
        return f"{plain} || {first} != {first} || {second} != {second}"
    return f"{first} < {second} || {first} > {second}" if test == "ne" else plain


def statement(opcode, operands):
    name, *parts = opcode.split(".")
    if name in ("bra", "ret"):
        return f"goto {operands[0].lstrip('$')};" if operands else "return;"
    kind, (target, *sources) = parts[-1], operands
    bits = int(kind[1:]) if kind != "pred" else 1
    if name == "st":
        return f"{address(target, kind)} = {value(sources[0], kind)};"
    if target.startswith("{"):
        low, high = (value(half, "u32") for half in target.strip("{}").split(";"))
        return f"{{ u64 both = {value(sources[0], 'u64')}; {low} = both; {high} = both >> 32; }}"
    x = [value(source, kind) for source in sources if source[0] not in "[{"]
    if name == "ld":
        parameter = re.search(r"param_(\d+)", sources[0])
        result = f"parameters[{parameter[1]}]" if parameter else address(sources[0], kind)
    elif sources[0].startswith("{"):
        low, high = (value(half, "u32") for half in sources[0].strip("{}").split(";"))
        result = f"(u64){high} << 32 | {low}"
    elif name == "setp":
        kind, result = "pred", f"({comparison(parts[0], *x[:2])})"
        if len(sources) == 3:
            result += f" {OPERATORS[parts[1]]} {value(sources[2], 'pred')}"
    elif name == "selp":
        result = f"{value(sources[2], 'pred')} ? {x[0]} : {x[1]}"
    elif name in ("shl", "shr"):  # past the width, PTX shifts in all zeros or all sign bits
        places, beyond = value(sources[1], "u32"), f"-({x[0]} < 0)" if name == "shr" else "0"
        result = f"{places} < {bits} ? {x[0]} {'<<' if name == 'shl' else '>>'} {places} : {beyond}"
    elif opcode == "shf.l.wrap.b32":
        result = f"(((u64){x[1]} << 32 | {x[0]}) << ({x[2]} & 31)) >> 32"
    elif name == "bfe" and kind[0] == "u":
        result = f"{x[0]} >> {x[1]} & ((1ULL << {x[2]}) - 1)"
    elif name == "cvt":
        kind, result = parts[-2], f"{ROUNDINGS.get(parts[0], '')}({x[0]})"
        if parts[-1][0] == "f" and kind[0] != "f":  # it saturates
            limits = np.iinfo(f"{'u' * (kind[0] == 'u')}int{kind[1:]}")
            result = f"fmin(fmax({result}, {limits.min}.0), {limits.max}.0)"
        if "sat" in parts:
            result = f"fmin(fmax({result}, 0), 1)"
    elif "wide" in parts:
        kind = f"{kind[0]}{2 * bits}"
        result = f"({kind}){x[0]} * {x[1]}" + (f" + {value(sources[2], kind)}" if x[2:] else "")
    elif name in ("min", "max"):
        result = f"{x[0]} {'<' if name == 'min' else '>'} {x[1]} ? {x[0]} : {x[1]}"
        if kind[0] == "f":
            lost = f"{x[0]} != {x[0]} || {x[1]} != {x[1]} ? NAN : " * ("NaN" in parts)
            result = f"{lost}f{name}({x[0]}, {x[1]})"
    elif name == "fma":
        result = f"fma{'f' * (bits == 32)}({', '.join(x)})"
        if "rm" in parts:
            result = f"round_down((f64){x[0]} * {x[1]} + {x[2]})"
    elif name == "not":
        result = f"{'!' if kind == 'pred' else '~'}{x[0]}"
    elif "hi" in parts:
        raise NotImplementedError(opcode)
    else:
        result = (
            f"{x[0]} {OPERATORS[name]} {x[1]}" if name in OPERATORS else FORMULAS[name].format(*x)
        )
    return f"{value(target, kind)} = {result};"


def translate(ptx):
    text = re.sub(r"//.*|\.loc\s.*|\.pragma.*", "", ptx)
    text = text[text.index("$L__func_begin0:") : text.index("$L__func_end0:")]
    text = re.sub(r"\{\s*\.reg[^;]*;([^;]*;)\s*\}", r"\1", text)
    text = re.sub(r"\{([^{},]+),\s*([^{},]+)\}", r"{\1@\2}", text)
    lines = []
    for source in text.split(";"):
        lines += [f"{label}:;" for label in re.findall(r"\$(\w+):", source)]
        words = re.sub(r"\$\w+:|,", " ", source).split()
        guard = f"if ({value(words.pop(0)[1:], 'pred')}) " if words and words[0][0] == "@" else ""
        if words and not words[0].startswith(IGNORED):
            lines.append(
                guard + statement(words[0], [word.replace("@", ";") for word in words[1:]])
            )
    body = "\n".join(lines)
    registers = ", ".join(sorted(set(re.findall(r"\br_\w+", body))))
    return f"""{PRELUDE}
static void one(u64 *parameters, u32 group, u32 thread) {{ reg {registers};
{body}
}}
void launch(u64 *parameters, u32 groups) {{
  for (u32 index = 0; index < 128 * groups; index++) one(parameters, index / 128, index % 128);
}}"""


def runner(ptx):
    """A function of the kernel's arrays, which it changes in place, and its groups of threads."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        source.write_text(translate(ptx))
        flags = ["-O1", "-shared", "-fPIC", "-fwrapv", "-ffp-contract=off"]
        subprocess.run(["gcc", *flags, source, "-o", library, "-lm"], check=True)
        compiled = ctypes.CDLL(str(library))

    def run(arrays, groups):
        compiled.launch((ctypes.c_uint64 * len(arrays))(*(a.ctypes.data for a in arrays)), groups)

    return run
