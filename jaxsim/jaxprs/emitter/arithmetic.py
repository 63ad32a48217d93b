"""JAX's elementwise primitives on scalars, with XLA's meaning where LLVM's is undefined."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsim.jaxprs.emitter.code import BOOL, Code, Scalar, number
from jaxsim.jaxprs.emitter.targets import NVIDIA, Target

#: A plain number takes the type of the scalar beside it.
Operand = Scalar | float

_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
#: Done at once on known whole numbers, so that a known index stays known.
_ON_KNOWN: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "xor", *_COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
    "min": min,
    "max": max,
}
_NEUTRAL = {"add": 0, "or": 0, "xor": 0, "mul": 1}
_BUILT_IN = {"sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "population_count": "ctpop"}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
# These already do as XLA does past the width, which saves a comparison and a choice.
_PTX_SHIFTS = {"shl": "shl.b32", "lshr": "shr.u32", "ashr": "shr.s32"}
_BINARY = {*_ON_KNOWN, *_SHIFTS, "div", "rem", "mulhi"}
_UNARY = {*_BUILT_IN, "not", "neg", "abs", "sign", "square", "rsqrt", "is_finite", "clz"}
_WITH_PARAMETERS = {"convert_element_type", "bitcast_convert_type", "integer_pow", "round"}
ELEMENTWISE = {*_BINARY, *_UNARY, *_WITH_PARAMETERS, "add_any", "select_n", "clamp"}


class Arithmetic(Code):
    """Products and sums of floats may be rounded as one, as XLA allows, except across `fence`."""

    def __init__(self, target: Target, width: int) -> None:
        super().__init__(width)
        self.target = target

    def elementwise(self, name: str, operands: list[Scalar], params: dict[str, Any]) -> Scalar:
        first = operands[0]
        if name in _BINARY:
            return self.binary(name, *operands)
        if name in _UNARY:
            return self.unary(name, first)
        match name:
            case "add_any":
                return self.binary("add", *operands)
            case "select_n":
                return self.pick(first, operands[1:])
            case "clamp":
                return self.clip(operands[1], first, operands[2])
            case "convert_element_type":
                return self.convert(first, np.dtype(params["new_dtype"]))
            case "bitcast_convert_type":
                return self.cast("bitcast", first, np.dtype(params["new_dtype"]))
            case "integer_pow":
                return self._power(first, params["y"])
        return self._built_in("roundeven" if params["rounding_method"] else "round", first)

    def binary(self, name: str, left: Operand, right: Operand) -> Scalar:
        dtype = next(each.dtype for each in (left, right) if isinstance(each, Scalar))
        a, b = (each if isinstance(each, Scalar) else number(each, dtype) for each in (left, right))
        if (simpler := _simplified(name, a, b)) is not None:
            return simpler
        if name in _COMPARISONS:
            return self._compare(name, a, b)
        if name in ("min", "max"):
            return self._extreme(name, a, b)
        if dtype.kind == "f":
            return self._instruction(f"f{name} contract", a, b)
        if name in _SHIFTS:
            return self._shift(_SHIFTS[name], a, b)
        if name in ("div", "rem"):
            return self._divide(name, a, b)
        if name == "mulhi":
            return self._high_product(a, b)
        return self._instruction(name, a, b)

    def unary(self, name: str, value: Scalar) -> Scalar:
        is_float = value.dtype.kind == "f"
        match name:
            case "not":
                return self.binary("xor", value, -1)
            case "neg" if is_float:
                return value._replace(text=self.pure(f"fneg {self.typed(value)}"), known=None)
            case "neg":
                return self.binary("sub", 0, value)
            case "abs" if is_float:
                return self._built_in("fabs", value)
            case "abs":
                return self.binary("max", value, self.unary("neg", value))
            case "sign":
                above = self.select(self.binary("gt", value, 0), number(1, value.dtype), value)
                return self.select(self.binary("lt", value, 0), number(-1, value.dtype), above)
            case "square":
                return self.binary("mul", value, value)
            case "rsqrt":
                return self.binary("div", 1, self.unary("sqrt", value))
            case "is_finite":
                return self.binary("lt", self.unary("abs", value), np.inf)
            case "clz":
                return self._built_in("ctlz", value, ("i1", "false"))
        return self._built_in(_BUILT_IN[name], value)

    def select(self, flag: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
        if flag.known is not None or if_true == if_false:
            return if_true if flag.known else if_false
        varies = flag.varies or if_true.varies or if_false.varies
        sides = ", ".join(self.typed(self.spread(side, varies)) for side in (if_true, if_false))
        return Scalar(self.pure(f"select {self.typed(flag)}, {sides}"), if_true.dtype, varies)

    def pick(self, index: Scalar, values: list[Scalar], bit: int = 1) -> Scalar:
        """`values[index // bit]`, which must exist. Each bit of the index halves the candidates."""
        while len(values) > 1:
            odd = self.convert(self.binary("and", index, bit), BOOL)
            pairs = zip(values[1::2], values[::2], strict=False)
            halved = [self.select(odd, *pair) for pair in pairs]
            values, bit = halved + values[2 * len(halved) :], 2 * bit
        return values[0]

    def clip(self, value: Scalar, low: Operand, high: Operand) -> Scalar:
        return self.binary("min", self.binary("max", value, low), high)

    def fence(self, value: Scalar) -> Scalar:
        """`value`, which LLVM will not merge with the operations that use it."""
        if value.dtype.kind == "f" and value.known is None:
            return self._built_in("arithmetic.fence", value)
        floats, odd_bytes = divmod(self.width * value.dtype.itemsize, 4)
        if odd_bytes or not value.varies or value.dtype == BOOL:
            return value
        kind = f"<{floats} x float>"  # LLVM has a fence for floats alone
        bits = self.pure(f"bitcast {self.typed(value)} to {kind}")
        fenced = self.pure(self.call(f"llvm.arithmetic.fence.v{floats}f32", kind, (kind, bits)))
        whole = self.pure(f"bitcast {kind} {fenced} to {self.type_of(value.dtype, True)}")
        return value._replace(text=whole)

    def cast(self, how: str, value: Scalar, dtype: np.dtype) -> Scalar:
        kind = self.type_of(dtype, value.varies)
        if kind == self.type_of(value.dtype, value.varies):
            is_known = value.known is not None
            return number(value.known, dtype) if is_known else value._replace(dtype=dtype)
        return Scalar(self.pure(f"{how} {self.typed(value)} to {kind}"), dtype, value.varies)

    def convert(self, value: Scalar, dtype: np.dtype) -> Scalar:
        old = value.dtype
        if old == dtype:
            return value
        if dtype == BOOL:
            return self.binary("ne", value, 0)
        if old.kind == "f" and dtype.kind != "f":
            return self._truncate(value, dtype)
        if value.known is not None:
            return number(value.known, dtype)
        if old == BOOL and dtype.kind == "f":
            return self.select(value, number(1, dtype), number(0, dtype))
        if old.kind == "f":
            how = "fpext" if dtype.itemsize > old.itemsize else "fptrunc"
        elif dtype.kind == "f":
            how = "sitofp" if old.kind == "i" else "uitofp"
        elif dtype.itemsize < old.itemsize:
            how = "trunc"
        else:
            how = "sext" if old.kind == "i" else "zext"
        return self.cast(how, value, dtype)

    def _instruction(self, name: str, a: Scalar, b: Scalar) -> Scalar:
        varies = a.varies or b.varies
        a, b = self.spread(a, varies), self.spread(b, varies)
        return Scalar(self.pure(f"{name} {self.typed(a)}, {b.text}"), a.dtype, varies)

    def _built_in(self, name: str, value: Scalar, *more: tuple[str, str]) -> Scalar:
        kind = self.type_of(value.dtype, value.varies)
        function = f"llvm.{name}.{self.suffix(value.dtype, value.varies)}"
        call = self.call(function, kind, (kind, value.text), *more)
        return Scalar(self.pure(call), value.dtype, value.varies)

    def _compare(self, name: str, a: Scalar, b: Scalar) -> Scalar:
        if a.dtype.kind == "f":
            how = "fcmp une" if name == "ne" else f"fcmp o{name}"
        elif name in ("eq", "ne"):
            how = f"icmp {name}"
        else:
            how = f"icmp {'s' if a.dtype.kind == 'i' else 'u'}{name}"
        return self._instruction(how, a, b)._replace(dtype=BOOL)

    def _extreme(self, name: str, a: Scalar, b: Scalar) -> Scalar:
        """NaN if either is."""
        if b.known is not None:
            a, b = b, a
        wins = self.binary("lt" if name == "min" else "gt", a, b)
        if a.dtype.kind == "f" and (a.known is None or np.isnan(a.known)):
            wins = self.binary("or", wins, self.binary("ne", a, a))
        return self.select(wins, a, b)

    def _shift(self, how: str, value: Scalar, places: Scalar) -> Scalar:
        """A shift past the width leaves nothing, or the sign."""
        bits, unsigned = 8 * value.dtype.itemsize, np.dtype(f"u{value.dtype.itemsize}")
        if self.target is NVIDIA and bits == 32 and places.known is None:
            text = f'"{_PTX_SHIFTS[how]} $0, $1, $2;", "=r,r,r"'
            call = f"call i32 asm {text}({self.typed(value)}, {self.typed(places)}) memory(none)"
            return Scalar(self.pure(call), value.dtype)
        within = self.binary("lt", self.convert(places, unsigned), bits)
        if how == "ashr":
            places = self.select(within, places, number(bits - 1, places.dtype))
            return self._instruction(how, value, places)
        return self.select(within, self._instruction(how, value, places), number(0, value.dtype))

    def _divide(self, name: str, a: Scalar, b: Scalar) -> Scalar:
        """A processor would trap on a divisor of 0, and may on one of -1."""
        dtype, is_signed = a.dtype, a.dtype.kind == "i"
        if a.known is not None and b.known is not None and a.known >= 0 and b.known > 0:
            return number(a.known // b.known if name == "div" else a.known % b.known, dtype)
        by_zero = self.binary("eq", b, 0)
        by_minus_one = self.binary("eq", b, -1) if is_signed else number(False, BOOL)
        safe = self.select(self.binary("or", by_zero, by_minus_one), number(1, dtype), b)
        found = self._instruction(("s" if is_signed else "u") + name, a, safe)
        if name == "rem":
            return self.select(by_zero, a, found)
        found = self.select(by_minus_one, self.unary("neg", a), found)
        return self.select(by_zero, number(-1, dtype), found)

    def _high_product(self, a: Scalar, b: Scalar) -> Scalar:
        wide = np.dtype(f"{a.dtype.kind}{2 * a.dtype.itemsize}")
        product = self.binary("mul", self.convert(a, wide), self.convert(b, wide))
        high = self.binary("shift_right_logical", product, 8 * a.dtype.itemsize)
        return self.convert(high, a.dtype)

    def _power(self, value: Scalar, exponent: int) -> Scalar:
        if exponent < 0:
            return self.binary("div", 1, self._power(value, -exponent))
        if exponent == 0:
            return number(1, value.dtype)
        square = self.unary("square", self._power(value, exponent // 2))
        return self.binary("mul", square, value) if exponent % 2 else square

    def _truncate(self, value: Scalar, dtype: np.dtype) -> Scalar:
        """A float that is out of range gives the nearest whole number, and NaN gives 0."""
        limits = np.iinfo(dtype)
        found = self.cast("fptosi" if dtype.kind == "i" else "fptoui", value, dtype)
        for test, limit, instead in (
            ("ge", limits.max, limits.max),
            ("le", limits.min, limits.min),
            ("ne", value, 0),
        ):
            found = self.select(self.binary(test, value, limit), number(instead, dtype), found)
        return found


def _simplified(name: str, a: Scalar, b: Scalar) -> Scalar | None:
    """The result, if it takes no instruction."""
    is_whole = a.dtype.kind != "f"
    if is_whole and name in _ON_KNOWN and a.known is not None and b.known is not None:
        return number(_ON_KNOWN[name](a.known, b.known), BOOL if name in _COMPARISONS else a.dtype)
    for constant, other in ((a, b), (b, a)):
        if constant.known is None:
            continue
        if constant.known == _NEUTRAL.get(name):
            return other
        if is_whole and constant.known == 0 and name in ("and", "mul"):
            return constant
        if a.dtype == BOOL and constant.known and name in ("and", "or"):
            return other if name == "and" else constant
    return a if name == "sub" and b.known == 0 else None
