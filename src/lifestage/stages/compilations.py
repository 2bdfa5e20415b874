"""The callables of `num.functions`, which bind arguments and hand them to a compiled program."""

import unicodedata
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any

import jax
import numpy as np

from lifestage.exceptions import ModelFileError
from lifestage.spaces.spelling import check_among
from lifestage.stages.functions import Linked
from lifestage.stages.methods import Method
from lifestage.stages.notes import note
from lifestage.stages.operations import Operation, Program, apply, pruned
from lifestage.stages.tree import place_of

# It takes the program's variables in order, and returns its outputs.
Kernel = Callable[..., Any]


class ModelFunction:
    """A function of a model file, with its parameters bound.

    It takes its inputs by keyword, by position, or as one mapping such as a perch's `grid`, and
    works elementwise. With named outputs it returns a dict.

    Attributes:
        inputs: The names of the inputs, in positional order.
        outputs: The names of the outputs, or None if it returns one value.
        compilation: "eval", "sympy" or "numba".
    """

    def __init__(self, linked: Linked, constant: Callable[[str], Any], method: Method) -> None:
        definition = linked.definition
        self.__name__ = definition.name
        self.inputs = linked.inputs
        self.outputs = [r.name for r in definition.results] if definition.returns_dict else None
        self.compilation = method.name
        self._options: dict[str, Any] = dict(method.options)
        self._place = place_of(definition.keys)
        self._program = linked.program
        # A name with no numeric value is an error only in a call that needs it.
        self._values: dict[str, Any] = {}
        for name in (*linked.program.names("constant"), *linked.inputs):
            try:
                self._values[name] = constant(name)
            except ModelFileError as error:
                self._values[name] = str(error)
            except KeyError:
                continue
        if method.name != "eval" and self._is_complete and self._scalar_program is None:
            note(
                self._place,
                f"`{self.__name__}` is too large for {method.name} or reads an array: eval runs.",
            )
            self.compilation = "eval"

    def __repr__(self) -> str:
        return f"<{self.compilation} function {self.__name__}({', '.join(self.inputs)})>"

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(self).items()
            if key not in ("_kernel", "_scalar_program")
        }

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Return the result at the given inputs. Surplus keywords are ignored."""
        values, shape = self._bound(args, kwargs)
        is_traced = any(isinstance(value, jax.core.Tracer) for value in values.values())
        if is_traced and "wrt" not in self._options:
            return self._packed(self._program.run(jax.numpy, values))
        try:
            results = self._run(values)
        except IndexError as error:
            raise self._place.error(f"In `{self.__name__}`, {error}. Correct the index.") from None
        except RecursionError:
            raise self._place.error("This is nested too deeply for SymPy. Use `eval`.") from None
        return self._packed([_spread(result, shape) for result in results])

    def output(self, position: int) -> "ModelFunction":
        """Return the function of one output, which needs only the inputs of that output."""
        program = pruned(self._program.operations, [self._program.outputs[position]])
        name = f"{self.__name__}_{(self.outputs or [])[position]}"
        return self._changed(__name__=name, outputs=None, _program=program)

    @property
    def symbolic(self) -> Any:
        """The SymPy expression, in symbols named as the inputs, or a dict of them."""
        from lifestage.stages.symbolic import expressions

        return self._packed(expressions(self._for_sympy(), self._options.get("wrt", ())))

    def derivative(self, *inputs: str) -> "ModelFunction":
        """Return the partial derivative with respect to each of `inputs` in turn, by SymPy."""
        for name in inputs:
            fault = f"`{self.__name__}` has no input {name!r}."
            check_among(name, self.inputs, fault, self._place.error)
        self._for_sympy()
        options = self._options if self.compilation == "sympy" else {}
        return self._changed(
            __name__=f"d({self.__name__})/d({', '.join(inputs)})",
            compilation="sympy",
            _options=options | {"wrt": (*options.get("wrt", ()), *inputs)},
        )

    def _changed(self, **changes: Any) -> "ModelFunction":
        new = copy(self)
        vars(new).update(changes)
        return new

    def _bound(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[dict[str, Any], tuple[int, ...]]:
        """Return the value of each name that the program reads, and the shape of the result."""
        mesh = dict(args[0]) if len(args) == 1 and isinstance(args[0], Mapping) else None
        given = mesh if mesh is not None else dict(zip(self.inputs, args, strict=False))
        if mesh is None and (len(args) > len(self.inputs) or given.keys() & kwargs.keys()):
            raise self._place.error(
                f"`{self.__name__}` takes the inputs {list(self.inputs)}, but is given too many, "
                "or one twice. Give each once."
            )
        given |= kwargs
        values = dict(self._values)
        shapes = [np.shape(axis) for axis in (mesh or {}).values()]
        for name in self.inputs:
            # Python folds the letters of a keyword, so that ϕ arrives as φ.
            key = name if name in given else unicodedata.normalize("NFKC", name)
            if key in given:
                shapes.append(np.shape(given[key]))
                values[name] = self._compact(name, given[key])
        needed = (*self._program.names("variable"), *self._program.names("constant"))
        if missing := [name for name in needed if name not in values]:
            raise self._place.error(
                f"`{self.__name__}` is missing the input {', '.join(map(repr, missing))}. Pass it "
                f"as `{missing[0]}=...`, or add it to `parameters`."
            )
        self._check_values(values, needed)
        return {name: values[name] for name in needed}, np.broadcast_shapes(*shapes)

    def _compact(self, name: str, value: Any) -> Any:
        """Return an input in 64 bits, without the axes along which it is merely repeated."""
        if isinstance(value, jax.core.Tracer):
            return value
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise self._place.error(f"The input {name!r} is {value!r}. Pass numbers.")
        if 0 in array.strides:
            array = array[tuple(slice(None) if step else slice(1) for step in array.strides)]
        return array.astype(
            {"b": bool, "f": np.float64}.get(array.dtype.kind, np.int64), copy=False
        )

    def _check_values(self, values: Mapping[str, Any], needed: tuple[str, ...]) -> None:
        for name in needed:
            if isinstance(values[name], str):
                raise ModelFileError(f"{values[name]} `{self.__name__}` needs it.")

    def _run(self, values: dict[str, Any]) -> list[Any]:
        program = None if self.compilation == "eval" else self._scalar_program
        if program is None:
            results = self._program.run(np, values)
        else:
            arrays = [
                np.asarray(values[name], dtype=np.float64) for name in program.names("variable")
            ]
            with np.errstate(all="ignore"):
                results = self._kernel(*arrays)
            results = [
                np.asarray(result, dtype=bool if self._program.is_condition(at) else np.float64)
                for result, at in zip(results, self._program.outputs, strict=True)
            ]
        has_index = any(operation.name == "index" for operation in self._program.operations)
        is_suspect = has_index and (
            self._program.tests_entries or any(np.isnan(result).any() for result in results)
        )
        if is_suspect and (fault := self._program.bad_index(values)):
            raise IndexError(fault)
        return results

    def _packed(self, results: list[Any]) -> Any:
        return dict(zip(self.outputs, results, strict=True)) if self.outputs else results[0]

    def _for_sympy(self) -> Program:
        self._check_values(self._values, self._program.names("constant"))
        if self._scalar_program is None:
            raise self._place.error(
                f"`{self.__name__}` is too large for SymPy, or uses a whole array. Split it, and "
                "give each array an index."
            )
        return self._scalar_program

    @property
    def _is_complete(self) -> bool:
        return not any(
            isinstance(self._values[name], str) for name in self._program.names("constant")
        )

    @cached_property
    def _scalar_program(self) -> Program | None:
        return _scalar_program(self._program, self._values)

    @cached_property
    def _kernel(self) -> Kernel:
        if self.compilation == "numba":
            from lifestage.stages.jitted import kernel
        else:
            from lifestage.stages.symbolic import kernel  # type: ignore[assignment]
        return kernel(self._for_sympy(), **self._options)


class DeadFunction:
    """Stands for a function whose definition refers to nothing. Calling it says so."""

    def __init__(self, error: ModelFileError) -> None:
        self._message = str(error)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Raise the error of the definition."""
        raise ModelFileError(self._message)


# SymPy and Numba take seconds for more, and SymPy repeats every shared part.
_MAX_TREE = 2_000


def _scalar_program(program: Program, constants: Mapping[str, Any]) -> Program | None:
    """Return the program with its constants worked in, so that every operation is on scalars.

    An "index" holds its table's shape and entries. Return None if that cannot be done.
    """
    operations: list[Operation] = []
    known: dict[int, Any] = {}
    sizes: list[int] = []
    for at, (name, args, leaf) in enumerate(program.operations):
        sizes.append(1 + sum(sizes[arg] for arg in args))
        if name == "index" and (args[0] not in known or np.ndim(known[args[0]]) != len(args) - 1):
            return None
        if name != "variable" and all(arg in known for arg in args):
            with np.errstate(all="ignore"):
                value = apply(np, name, *(known[arg] for arg in args)) if args else leaf
            known[at] = value = constants[leaf] if name == "constant" else value
            name, args, leaf = (
                ("table", (), None) if np.ndim(value) else ("number", (), float(value))
            )
            sizes[at] = 1
        elif name == "index":
            table = known[args[0]]
            if any(isinstance(known.get(arg), int) and known[arg] < 0 for arg in args[1:]):
                return None
            args, leaf = args[1:], (table.shape, tuple(table.ravel().tolist()))
        operations.append(Operation(name, args, leaf))
    scalar = pruned(operations, program.outputs)
    return None if max(sizes) > _MAX_TREE or scalar.names("table") else scalar


def _spread(result: Any, shape: tuple[int, ...]) -> Any:
    array = np.asarray(result, dtype=np.float64 if type(result) is int else None)
    full = np.broadcast_shapes(array.shape, shape)
    return (array if array.shape == full else np.broadcast_to(array, full).copy())[()]
