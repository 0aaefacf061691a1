"""Writes the function through which Python calls a kernel: entry(guards, arguments).

It gives NotImplemented unless the arguments are of the kind that the kernel was compiled for. Numba's own
wrapper would do, but that it needs Numba in the process.
"""

import ctypes
from itertools import count
from typing import Any

from llvmlite import ir
from numba import from_dtype, types
from numba.extending import models, register_model
from numba.np.arrayobj import populate_array

from dlcm_cli.base.native.arguments import CONTIGUOUS, WRITEABLE, ArrayOf, Kind, Number, TupleOf
from dlcm_cli.base.native.machine import ENTRY

_INT, _LONG, _DOUBLE, _VOID = ir.IntType(32), ir.IntType(64), ir.DoubleType(), ir.VoidType()
_OBJECT, _SIZE = ir.IntType(8).as_pointer(), ir.IntType(8 * ctypes.sizeof(ctypes.c_ssize_t))
# What follows an object's header in NumPy's PyArrayObject, which is part of its stable binary interface.
_ARRAY = {
    "data": _OBJECT,
    "nd": _INT,
    "dimensions": _SIZE.as_pointer(),
    "strides": _SIZE.as_pointer(),
    "base": _OBJECT,
    "descr": _OBJECT,
    "flags": _INT,
}
_EQUAL = _INT(2)  # Py_EQ
_FAULT = "a kernel met an error, such as an index out of bounds under NUMBA_BOUNDSCHECK"


class _Bundle(types.NamedTuple):
    """Passed to a subroutine whole. Numba would write code at each call to take it apart into hundreds of numbers."""

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.instance_class.__name__, ()


@register_model(_Bundle)
class _BundleModel(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    from_argument = as_argument


def numba_type(kind: Kind) -> Any:
    if isinstance(kind, TupleOf):
        items = [numba_type(item) for item in kind.items]
        is_bundle = kind.names and len(set(items)) > 1
        return _Bundle(items, kind.python_type) if is_bundle else types.BaseTuple.from_types(items, kind.python_type)
    if isinstance(kind, Number):
        return from_dtype(kind.dtype)
    layout = "C" if kind.flags & CONTIGUOUS else "A"
    return types.Array(from_dtype(kind.dtype), kind.ndim, layout, readonly=not kind.flags & WRITEABLE)


def entry_module(compiled: Any, kind: Kind) -> ir.Module:
    """For Numba's result of compiling a function of arguments of this kind."""
    context, signature = compiled.target_context, compiled.signature
    writer = _Writer(context)
    builder = writer.builder
    packed = writer.unboxed(builder.function.args[1], kind)
    arguments = [builder.extract_value(packed, i) for i in range(len(signature.args))]
    with builder.if_then(builder.icmp_unsigned("!=", writer.call("PyErr_Occurred", _OBJECT), _OBJECT(None))):
        builder.ret(_OBJECT(None))  # an integer was too large
    callee = context.declare_function(builder.module, compiled.fndesc)
    thread = writer.call("PyEval_SaveThread", _OBJECT)
    status, result = context.call_conv.call_function(builder, callee, signature.return_type, signature.args, arguments)
    writer.call("PyEval_RestoreThread", _VOID, thread)
    with builder.if_then(status.is_error):
        writer.call("PyErr_SetString", _VOID, writer.next_guard(), context.insert_const_string(builder.module, _FAULT))
        builder.ret(_OBJECT(None))
    builder.ret(writer.boxed(result, types.unliteral(signature.return_type)))
    return builder.module


class _Writer:
    def __init__(self, context: Any) -> None:
        function = ir.Function(context.create_module(ENTRY), ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT]), ENTRY)
        self._context, self.builder, self._guards = context, ir.IRBuilder(function.append_basic_block()), count()
        self._mismatch = function.append_basic_block()
        with self.builder.goto_block(self._mismatch):
            self.builder.ret(self._singleton("_Py_NotImplementedStruct"))

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        module, shape = self.builder.module, ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(module.globals.get(name) or ir.Function(module, shape, name), arguments)

    def unboxed(self, value: Any, kind: Kind) -> Any:
        """Takes the guards in the order of `guards_of`."""
        own_type = self._at(value, object.__basicsize__ - ctypes.sizeof(ctypes.c_void_p), _OBJECT)
        self._require(self.builder.load(own_type), self.next_guard())
        if isinstance(kind, ArrayOf):
            return self._array(value, kind)
        if isinstance(kind, Number):
            return self._number(value, kind)
        self._require(self.call("PyTuple_Size", _SIZE, value), _SIZE(len(kind.items)))
        items = [self.unboxed(self._item(value, i), item) for i, item in enumerate(kind.items)]
        return self._context.make_tuple(self.builder, numba_type(kind), items)

    def boxed(self, value: Any, kind: Any) -> Any:
        if kind == types.none:
            return self._singleton("_Py_NoneStruct")
        if isinstance(kind, types.BaseTuple):
            result = self.call("PyTuple_New", _OBJECT, _SIZE(len(kind)))
            for i, item in enumerate(kind):
                boxed = self.boxed(self.builder.extract_value(value, i), types.unliteral(item))
                self.call("PyTuple_SetItem", _INT, result, _SIZE(i), boxed)
            return result
        if isinstance(kind, types.Float):
            return self.call("PyFloat_FromDouble", _OBJECT, self._cast(value, kind, types.float64))
        if isinstance(kind, types.Boolean):
            return self.call("PyBool_FromLong", _OBJECT, self._cast(value, kind, types.long_))
        if isinstance(kind, types.Integer):
            name = "PyLong_FromLongLong" if kind.signed else "PyLong_FromUnsignedLongLong"
            return self.call(name, _OBJECT, self._cast(value, kind, types.int64))
        raise TypeError(f"a kernel gives back nothing or numbers, and not {kind}")

    def _number(self, value: Any, kind: Number) -> Any:
        name, result, read_as = {
            "b": ("PyObject_IsTrue", _INT, types.int32),
            "i": ("PyLong_AsLongLong", _LONG, types.int64),
            "u": ("PyLong_AsUnsignedLongLongMask", _LONG, types.uint64),
            "f": ("PyFloat_AsDouble", _DOUBLE, types.float64),
        }[kind.dtype.kind]
        return self._cast(self.call(name, result, value), read_as, numba_type(kind))

    def _array(self, value: Any, kind: ArrayOf) -> Any:
        builder, body = self.builder, self._at(value, object.__basicsize__, ir.LiteralStructType(_ARRAY.values()))
        own = {name: builder.load(builder.gep(body, [_INT(0), _INT(i)])) for i, name in enumerate(_ARRAY)}
        self._require(own["nd"], _INT(kind.ndim))
        self._require(builder.and_(own["flags"], _INT(CONTIGUOUS | WRITEABLE)), _INT(kind.flags))
        self._require(self.call("PyObject_RichCompareBool", _INT, own["descr"], self.next_guard(), _EQUAL), _INT(1))
        shape, strides = (
            [builder.load(builder.gep(own[name], [_INT(i)])) for i in range(kind.ndim)]
            for name in ("dimensions", "strides")
        )
        array = self._context.make_array(numba_type(kind))(self._context, builder)
        populate_array(array, builder.bitcast(own["data"], array.data.type), shape, strides, kind.dtype.itemsize, None)
        return array._getvalue()

    def _require(self, found: Any, expected: Any) -> None:
        onward = self.builder.append_basic_block()
        self.builder.cbranch(self.builder.icmp_unsigned("==", found, expected), onward, self._mismatch)
        self.builder.position_at_end(onward)

    def next_guard(self) -> Any:
        return self._item(self.builder.function.args[0], next(self._guards))

    def _item(self, items: Any, index: int) -> Any:
        return self.call("PyTuple_GetItem", _OBJECT, items, _SIZE(index))

    def _at(self, value: Any, offset: int, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(value, [_SIZE(offset)]), kind.as_pointer())

    def _cast(self, value: Any, source: Any, target: Any) -> Any:
        return self._context.cast(self.builder, value, source, target)

    def _singleton(self, name: str) -> Any:
        value = ir.GlobalVariable(self.builder.module, ir.IntType(8), name)
        self.call("Py_IncRef", _VOID, value)
        return value
