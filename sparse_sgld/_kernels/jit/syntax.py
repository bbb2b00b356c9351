"""Python to LLVM. Calls are inlined unless `outlined`, and what is known in advance is worked out.

Loops may assign, branch, loop over a `range` or `while`, and call each other. A name that is
assigned more than once is a variable, and keeps the type of its first value.
"""

import ast
import builtins
import functools
import inspect
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from .library import STAND_INS, Primitive, padded
from .structs import attribute, packed, type_of, unpacked
from .values import FLAG, LONG, Emitter, Pointer, Record

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.BitXor: operator.xor,
    ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Eq: operator.eq,
    ast.NotEq: operator.ne, ast.GtE: operator.ge, ast.Gt: operator.gt,
}  # fmt: skip


@functools.cache
def _parsed(function: Callable[..., Any]) -> tuple[Any, set[str]]:
    """Return a function's tree and its variables."""
    tree: Any = ast.parse(inspect.getsource(function)).body[0]
    nodes = list(ast.walk(tree))
    stores = Counter(x.id for x in nodes if isinstance(x, ast.Name) and type(x.ctx) is ast.Store)
    stores.update(x.arg for x in tree.args.args)
    stores.subtract(x.target.id for x in nodes if isinstance(x, ast.For))  # type: ignore[attr-defined]
    return tree, {name for name, count in stores.items() if count > 1}


def inline(emitter: Emitter, function: Any, arguments: Sequence[Any]) -> Any:
    function = STAND_INS.get(function, function)
    if isinstance(function, Primitive):
        return function.emit(emitter, *arguments)
    if not hasattr(function, "is_outlined"):
        return _Call(emitter, function).run(arguments)
    *kinds, result = function.__annotations__.values()
    name = f"{function.__module__}.{function.__name__}"
    if name not in emitter.module.globals:
        signature = ir.FunctionType(type_of(result), map(type_of, kinds))
        body = ir.Function(emitter.module, signature, name)
        body.linkage, out = "internal", Emitter(body, emitter.size)
        value = _Call(out, function).run(
            list(map(functools.partial(unpacked, out), body.args, kinds))
        )
        out.ret_void() if result is None else out.ret(packed(out, value, result))
    passed = [packed(emitter, *pair) for pair in zip(arguments, kinds, strict=True)]
    return emitter.call(emitter.module.globals[name], passed)


class _Call(ast.NodeVisitor):
    def __init__(self, emitter: Emitter, function: Any) -> None:
        self.out, self.scope = emitter, {**vars(builtins), **function.__globals__}
        self.tree, self.variables = _parsed(function)
        self.places: dict[Any, Any] = {}  # of the variables, and by number of the results
        self.exit: Any = None

    def run(self, arguments: Sequence[Any]) -> Any:
        for parameter, value in zip(self.tree.args.args, arguments, strict=True):
            self.assign(ast.Name(parameter.arg), value)
        *body, last = self.tree.body
        if sum(isinstance(x, ast.Return) for x in ast.walk(self.tree)) == 1 and (
            isinstance(last, ast.Return)
        ):
            self.block(body)
            return self.visit(last.value)  # type: ignore[arg-type]
        self.exit = self.out.append_basic_block()
        self.block(self.tree.body, self.exit)
        self.out.position_at_end(self.exit)
        results = [self.out.load(at) for key, at in self.places.items() if isinstance(key, int)]
        return results[0] if len(results) == 1 else tuple(results)

    def generic_visit(self, node: ast.AST) -> None:
        raise NotImplementedError(f"a compiled loop cannot hold {ast.unparse(node)!r}")

    def block(self, statements: Sequence[ast.stmt], then: Any = None) -> None:
        for statement in statements:
            if not self.out.block.is_terminated:
                self.visit(statement)
        if then is not None and not self.out.block.is_terminated:
            self.out.branch(then)

    def keep(self, key: Any, value: Any) -> None:
        if key not in self.places:
            self.places[key] = self.out.variable(self.out.kind_of(value))
        self.out.write(value, self.places[key])

    def assign(self, target: Any, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for part, piece in zip(target.elts, value, strict=True):
                self.assign(part, piece)
        elif isinstance(target, ast.Subscript):
            self.out.write(
                value, self.out.element(self.visit(target.value), self.visit(target.slice))
            )
        elif isinstance(target, ast.Attribute):
            self.out.write(value, self.out.field(self.visit(target.value), target.attr))
        elif target.id in self.variables:
            self.keep(target.id, value)
        else:
            self.scope[target.id] = value

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self.assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self.assign(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_Return(self, node: ast.Return) -> None:
        value = () if node.value is None else self.visit(node.value)
        for number, part in enumerate(value if isinstance(value, tuple) else [value]):
            self.keep(number, part)
        self.out.branch(self.exit)

    def fork(self, condition: Any) -> tuple[Any, Any, Any]:
        yes, no, after = (self.out.append_basic_block() for _ in range(3))
        self.out.cbranch(self.out.cast(condition, FLAG), yes, no)
        return yes, no, after

    def visit_If(self, node: ast.If) -> None:
        condition = self.visit(node.test)
        if not isinstance(condition, ir.Value):
            return self.block(node.body if condition else node.orelse)
        yes, no, after = self.fork(condition)
        for start, statements in ((yes, node.body), (no, node.orelse)):
            self.out.position_at_end(start)
            self.block(statements, after)
        self.out.position_at_end(after)

    def loop(self, test: Callable[[], Any], body: Callable[[], None]) -> Any:
        top, inside, after = (self.out.append_basic_block() for _ in range(3))
        self.out.branch(top)
        self.out.position_at_end(top)
        self.out.cbranch(self.out.cast(test(), FLAG), inside, after)
        self.out.position_at_end(inside)
        body()
        again = self.out.branch(top)
        self.out.position_at_end(after)
        return again

    def visit_While(self, node: ast.While) -> None:
        self.loop(lambda: self.visit(node.test), lambda: self.block(node.body))

    def visit_For(self, node: Any) -> None:
        ends = [self.visit(argument) for argument in node.iter.args]
        start, stop, step = ([0, *ends] if len(ends) == 1 else ends) + [1] * (len(ends) < 3)
        counter, out, kind = self.out.variable(LONG), self.out, self.visit(node.iter.func)
        if kind is padded:
            stop, out.contracts = (
                out.apply(operator.and_, out.apply(operator.add, stop, 63), -64),
                True,
            )
        out.write(start, counter)

        def body() -> None:
            self.assign(node.target, out.load(counter))
            self.block(node.body)
            out.store(out.add(out.load(counter), out.cast(step, LONG), flags=["nsw"]), counter)

        goes_on = operator.gt if step == -1 else operator.lt
        again = self.loop(lambda: out.apply(goes_on, out.load(counter), stop), body)
        out.contracts = False
        if kind is not range:
            out.interleave(again)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self.variables:
            return self.out.load(self.places[node.id])
        value = self.scope[node.id]
        return value.emit(self.out) if isinstance(value, Primitive) and value.is_value else value

    def visit_Tuple(self, node: ast.Tuple) -> Any:
        return tuple(map(self.visit, node.elts))

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return attribute(self.out, self.visit(node.value), node.attr)

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        pointer = self.visit(node.value)
        if isinstance(node.slice, ast.Slice) and node.slice.lower and not node.slice.upper:
            return Pointer(self.out.element(pointer, self.visit(node.slice.lower)))
        index = self.visit(node.slice)
        if pointer.fields is None:
            return self.out.read(self.out.element(pointer, index))
        offset = self.out.apply(operator.mul, index, pointer.fields.itemsize)
        return Record(self.out.apply(operator.add, pointer.to, offset), pointer.fields)

    def visit_Call(self, node: ast.Call) -> Any:
        return inline(self.out, self.visit(node.func), [self.visit(x) for x in node.args])

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self.out.apply(_OPERATORS[type(node.op)], *map(self.visit, (node.left, node.right)))

    def visit_Compare(self, node: ast.Compare) -> Any:
        (operation,), (right,) = node.ops, node.comparators
        return self.out.apply(_OPERATORS[type(operation)], self.visit(node.left), self.visit(right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        operation = {ast.Not: (operator.eq, False), ast.USub: (operator.mul, -1)}[type(node.op)]
        return self.out.apply(operation[0], self.visit(node.operand), operation[1])

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        first, *others = (ast.Compare(x, [ast.NotEq()], [ast.Constant(0)]) for x in node.values)
        rest = others[0] if len(others) == 1 else ast.BoolOp(node.op, node.values[1:])
        if isinstance(node.op, ast.And):
            return self.visit(ast.IfExp(first, rest, ast.Constant(False)))
        return self.visit(ast.IfExp(first, ast.Constant(True), rest))

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        condition, out, ends = self.visit(node.test), self.out, []
        if not isinstance(condition, ir.Value):
            return self.visit(node.body if condition else node.orelse)
        yes, no, after = self.fork(condition)
        for start, expression in ((yes, node.body), (no, node.orelse)):
            out.position_at_end(start)
            ends.append((self.visit(expression), out.block))
        result = out.variable(out.kind_of(*(value for value, _ in ends)))
        for value, end in ends:
            out.position_at_end(end)
            out.write(value, result)
            out.branch(after)
        out.position_at_end(after)
        return out.load(result)
