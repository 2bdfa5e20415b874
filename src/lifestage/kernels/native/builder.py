"""A small builder of portable LLVM IR, in which scalars and vectors mix freely."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass

# Floats, integers, booleans, single bits, 32-bit floats and integers, bytes and pointers.
_TYPES = {
    "f": "double",
    "i": "i64",
    "b": "i1",
    "i1": "i1",
    "f32": "float",
    "i32": "i32",
    "i8": "i8",
    "p": "ptr",
}
_SUFFIXES = {"f": "f64", "i": "i64", "i1": "i1"}
_ARITHMETIC = {"add": "add", "sub": "sub", "mul": "mul", "div": "sdiv", "rem": "srem"}
_INTEGER_TESTS = {"lt": "slt", "le": "sle", "eq": "eq", "ne": "ne"}
_FLOAT_TESTS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


@dataclass(slots=True)
class Value:
    """A register or a literal, with `lanes` entries; one lane is a scalar.

    A vector of booleans has 64 equal bits in each lane. Without AVX-512, LLVM would pack and
    unpack single bits whenever they pass from one block to another.
    """

    name: str
    kind: str
    lanes: int = 1

    @property
    def type(self) -> str:
        """Its LLVM type."""
        if self.lanes == 1:
            return _TYPES[self.kind]
        return f"<{self.lanes} x {_TYPES['i' if self.kind == 'b' else self.kind]}>"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


Operand = Value | bool | int | float


def literal(number: Operand) -> Value:
    """Return a Python number as a scalar."""
    if isinstance(number, Value):
        return number
    if isinstance(number, bool):
        return Value("true" if number else "false", "b")
    if isinstance(number, int):
        return Value(str(number), "i")
    return Value("0x" + struct.pack(">d", number).hex().upper(), "f")


def ramp(lanes: int) -> Value:
    """Return the number of each lane."""
    return Value(f"<{', '.join(f'i64 {k}' for k in range(lanes))}>", "i", lanes)


class Builder:
    """Writes the body of one function. No operation carries a fast-math flag.

    Args:
        call_width: If not 0, long formulas call code for so many lanes, which all nests share.
    """

    def __init__(self, *, call_width: int = 0) -> None:
        self.call_width = call_width
        self._lines: list[str] = []
        self._stack_slots: list[str] = []
        self._declarations: dict[str, None] = {}
        self._block = "entry"
        self._count = 0
        self._defined_at: dict[str, int] = {}
        self._widened: dict[tuple[str, int], Value] = {}

    def module(
        self, name: str, *arguments: Value, result: Value | None = None, optimised: bool = True
    ) -> str:
        """Return the module of the function written so far."""
        head = f"{result.type if result else 'void'} @{name}({', '.join(map(str, arguments))})"
        return "\n".join(
            [
                f"define {head} nounwind {'' if optimised else 'noinline optnone '}#0 {{",
                "entry:",
                *self._stack_slots,
                *self._lines,
                f"ret {result or 'void'}",
                "}",
                *self._declarations,
                'attributes #0 = { "min-legal-vector-width"="512" "prefer-vector-width"="512" }',
            ]
        )

    def emit(self, instruction: str, kind: str, lanes: int = 1) -> Value:
        """Append an instruction, and return its result."""
        name = f"%{self._fresh()}"
        self._defined_at[name] = len(self._lines)
        self._lines.append(f"{name} = {instruction}")
        return Value(name, kind, lanes)

    def widen(self, operand: Operand, lanes: int) -> Value:
        """Return a value with `lanes` entries, repeating a scalar."""
        value = literal(operand)
        if value.lanes == lanes:
            return value
        if not value.name.startswith("%"):
            entry = literal(-(value.name == "true")) if value.kind == "b" else value
            return Value(f"splat ({entry})", value.kind, lanes)
        if (value.name, lanes) not in self._widened:
            # Right where the scalar is made, so that it is not repeated inside a loop.
            first, result = (Value(f"%{self._fresh()}", value.kind, lanes) for _ in range(2))
            lines, entry = [""], value
            if value.kind == "b":
                entry = Value(f"%{self._fresh()}", "i")
                lines.append(f"{entry.name} = sext {value} to i64")
            lines += [
                f"{first.name} = insertelement {first.type} poison, {entry}, i32 0",
                f"{result.name} = shufflevector {first}, {first}, <{lanes} x i32> zeroinitializer",
            ]
            self._lines[self._defined_at[value.name]] += "\n".join(lines)
            self._widened[value.name, lanes] = result
        return self._widened[value.name, lanes]

    def binary(self, op: str, left: Operand, right: Operand) -> Value:
        """Return an arithmetic or bitwise operation."""
        x, y = self._alike(left, right)
        instruction = f"f{op}" if x.kind == "f" else _ARITHMETIC.get(op, op)
        return self.emit(f"{instruction} {x}, {y.name}", x.kind, x.lanes)

    def add(self, left: Operand, right: Operand) -> Value:
        """Return the sum."""
        return self.binary("add", left, right)

    def sub(self, left: Operand, right: Operand) -> Value:
        """Return the difference."""
        return self.binary("sub", left, right)

    def mul(self, left: Operand, right: Operand) -> Value:
        """Return the product."""
        return self.binary("mul", left, right)

    def neg(self, value: Value) -> Value:
        """Return the negative."""
        if value.kind == "f":
            return self.emit(f"fneg {value}", "f", value.lanes)
        return self.sub(0, value)

    def test(self, op: str, left: Operand, right: Operand) -> Value:
        """Return "lt", "le", "eq" or "ne" as Python has them, or one of LLVM's float tests."""
        x, y = self._alike(left, right)
        how = f"fcmp {_FLOAT_TESTS.get(op, op)}" if x.kind == "f" else f"icmp {_INTEGER_TESTS[op]}"
        if x.lanes == 1:
            return self.emit(f"{how} {x}, {y.name}", "b")
        return self.cast("sext", self.emit(f"{how} {x}, {y.name}", "i1", x.lanes), "b")

    def bits(self, booleans: Value) -> Value:
        """Return booleans with one bit for each lane."""
        if booleans.lanes == 1:
            return booleans
        return self.emit(f"icmp slt {booleans}, zeroinitializer", "i1", booleans.lanes)

    def select(self, condition: Value, if_true: Operand, if_false: Operand) -> Value:
        """Return one of two values, lane by lane."""
        if condition.name in ("true", "false"):
            return literal(if_true if condition.name == "true" else if_false)
        # A scalar condition is widened too, since LLVM would otherwise branch on it.
        which, x, y = self._alike(condition, if_true, if_false)
        return self.emit(f"select {self.bits(which)}, {x}, {y}", x.kind, x.lanes)

    def cast(self, how: str, value: Value, kind: str) -> Value:
        """Return a conversion, such as "sitofp"."""
        return self.emit(f"{how} {value} to {Value('', kind, value.lanes).type}", kind, value.lanes)

    def intrinsic(self, name: str, *operands: Operand) -> Value:
        """Return an elementwise LLVM intrinsic, such as "floor"."""
        values = self._alike(*operands)
        return self.call(f"llvm.{name}.{_suffix(values[0])}", values, values[0])

    def across(self, how: str, value: Value) -> Value:
        """Return the "or", "fmax", "smin" or "smax" of all lanes. No float may be NaN."""
        if value.lanes == 1:
            return value
        if how == "fmax":  # LLVM's own spends most of its time on NaN.
            half = value.lanes // 2
            x, y = (
                self.shuffle(value, value, range(k, k + half)) if half > 1 else self.lane(value, k)
                for k in (0, half)
            )
            return self.across(how, self.select(self.test("lt", x, y), y, x))
        lanes = self.bits(value) if value.kind == "b" else value
        name = f"llvm.vector.reduce.{how}.{_suffix(lanes)}"
        return self.call(name, [lanes], Value("", value.kind))

    def call(self, name: str, values: Sequence[Value], like: Value) -> Value:
        """Call a function whose result has the type of `like`."""
        types = ", ".join(value.type for value in values)
        self._declarations[f"declare {like.type} @{name}({types}) nounwind"] = None
        arguments = ", ".join(map(str, values))
        return self.emit(f"call {like.type} @{name}({arguments})", like.kind, like.lanes)

    def invoke(self, function: Value, *arguments: Value) -> None:
        """Call the function at an address. It returns nothing."""
        self._lines.append(f"call void {function.name}({', '.join(map(str, arguments))})")

    def lane(self, value: Value, k: int) -> Value:
        """Return one lane."""
        if value.lanes == 1:
            return value
        return self.emit(f"extractelement {value}, i32 {k}", value.kind)

    def pack(self, scalars: Sequence[Value]) -> Value:
        """Return the vector of the scalars."""
        if len(scalars) == 1:
            return scalars[0]
        vector = Value("poison", scalars[0].kind, len(scalars))
        for k, scalar in enumerate(scalars):
            insertion = f"insertelement {vector}, {scalar}, i32 {k}"
            vector = self.emit(insertion, vector.kind, vector.lanes)
        return vector

    def shuffle(self, first: Value, second: Value, order: Sequence[int]) -> Value:
        """Return the given lanes of two vectors laid end to end."""
        mask = f"<{len(order)} x i32> <{', '.join(f'i32 {k}' for k in order)}>"
        return self.emit(f"shufflevector {first}, {second}, {mask}", first.kind, len(order))

    def address(self, base: Value, kind: str, offset: Operand) -> Value:
        """Return the address `offset` entries of `kind` after `base`."""
        return self.emit(f"getelementptr {_TYPES[kind]}, {base}, {literal(offset)}", "p")

    def load(self, address: Value, kind: str, lanes: int = 1, *, volatile: bool = False) -> Value:
        """Return consecutive entries, which need no alignment."""
        how = "load volatile" if volatile else "load"
        return self.emit(f"{how} {Value('', kind, lanes).type}, {address}, align 1", kind, lanes)

    def store(self, address: Value, value: Value) -> None:
        """Write consecutive entries."""
        self._lines.append(f"store {value}, {address}, align 1")

    def stack_slot(self, like: Value, count: int = 1) -> Value:
        """Return the address of room on the stack for `count` values."""
        slot = Value(f"%{self._fresh()}", "p")
        self._stack_slots.append(f"{slot.name} = alloca {like.type}, i32 {count}")
        return slot

    def when(
        self,
        condition: Value,
        then: Callable[[], Sequence[Operand]],
        otherwise: Sequence[Value],
        *,
        is_likely: bool = True,
    ) -> list[Value]:
        """Return `then()` if the scalar `condition` holds, and else skip its code."""
        if condition.name == "true":
            return [self.widen(new, old.lanes) for new, old in zip(then(), otherwise, strict=True)]
        before, inside, after = self._block, self._fresh(), self._fresh()
        odds = "i32 20, i32 1" if is_likely else "i32 1, i32 1000"
        weights = f'!prof !{{!"branch_weights", {odds}}}'
        self._lines.append(f"br {condition}, label %{inside}, label %{after}, {weights}")
        self._begin(inside)
        results = [self.widen(new, old.lanes) for new, old in zip(then(), otherwise, strict=True)]
        last = self._block
        self._lines.append(f"br label %{after}")
        self._begin(after)
        cases = zip(results, otherwise, strict=True)
        return self._phis([_phi((new, last), (old, before)) for new, old in cases], otherwise)

    def leave_if(self, condition: Value) -> None:
        """Return from the function if the scalar `condition`, which is unlikely, holds."""

        def leave() -> list[Value]:
            self._lines.append("ret void")
            self._begin(self._fresh())
            return []

        self.when(condition, leave, [], is_likely=False)

    def repeat(
        self,
        initial: Sequence[Value],
        goes_on: Callable[[list[Value]], Value],
        advance: Callable[[list[Value]], Sequence[Operand]],
    ) -> list[Value]:
        """Update the values with `advance` for as long as `goes_on`, and return them."""

        def loop() -> list[Value]:
            before, top, after = self._block, self._fresh(), self._fresh()
            self._lines.append(f"br label %{top}")
            self._begin(top)
            first_line = len(self._lines)
            current = self._phis([""] * len(initial), initial)
            following = [
                self.widen(new, old.lanes)
                for new, old in zip(advance(current), initial, strict=True)
            ]
            self._lines.append(f"br {goes_on(following)}, label %{top}, label %{after}")
            for k, (old, new) in enumerate(zip(initial, following, strict=True)):
                phi = _phi((old, before), (new, self._block))
                self._lines[first_line + k] = self._lines[first_line + k].replace(
                    "= ", f"= {phi}", 1
                )
            self._begin(after)
            return following

        return self.when(goes_on(list(initial)), loop, initial)

    def count(
        self,
        span: tuple[Operand, Operand, int],
        initial: Sequence[Value],
        body: Callable[[Value, list[Value]], Sequence[Operand]],
    ) -> list[Value]:
        """Update the values with `body` at each position of a (start, stop, step) range."""
        (start, stop, step), first = span, literal(span[0])
        is_entered = isinstance(start, int) and isinstance(stop, int) and start < stop
        return self.repeat(
            [*initial, first],
            lambda x: (
                literal(True) if is_entered and x[-1] is first else self.test("lt", x[-1], stop)
            ),
            lambda values: [*body(values[-1], values[:-1]), self.add(values[-1], step)],
        )[:-1]

    def _alike(self, *operands: Operand) -> list[Value]:
        values = list(map(literal, operands))
        lanes = max([value.lanes for value in values])
        return [x if x.lanes == lanes else self.widen(x, lanes) for x in values]

    def _phis(self, instructions: Sequence[str], like: Sequence[Value]) -> list[Value]:
        """Append phi instructions, between which nothing else may be inserted."""
        values = [
            self.emit(text, v.kind, v.lanes) for text, v in zip(instructions, like, strict=True)
        ]
        self._defined_at.update({value.name: len(self._lines) - 1 for value in values})
        return values

    def _begin(self, block: str) -> None:
        self._lines.append(f"{block}:")
        self._block = block

    def _fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"


def _phi(*cases: tuple[Value, str]) -> str:
    return f"phi {cases[0][0].type} " + ", ".join(f"[{v.name}, %{block}]" for v, block in cases)


def _suffix(value: Value) -> str:
    return ("" if value.lanes == 1 else f"v{value.lanes}") + _SUFFIXES[value.kind]
