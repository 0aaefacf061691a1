"""Small arrays on the stack. The compiler knows that nothing else points into them, and can keep them in registers."""

from typing import Any

from dlcm_cli.base.compiled import Intrinsic
from dlcm_cli.model.kernels.types import WIDEST


@Intrinsic
def by_lane(_: Any, rows: Any, n_lanes: Any) -> Any:
    """An array (len(rows), lanes), not yet set, for a tuple `rows`. It has WIDEST lanes unless given a literal."""
    from numba import types
    from numba.core import cgutils
    from numba.np.arrayobj import populate_array

    shape = len(rows), n_lanes.literal_value if isinstance(n_lanes, types.IntegerLiteral) else WIDEST
    kind = types.Array(types.float64, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data = cgutils.alloca_once(builder, context.get_data_type(types.float64), shape[0] * shape[1])
        data.align = 64
        sizes, strides = ([context.get_constant(types.intp, n) for n in pair] for pair in (shape, (8 * shape[1], 8)))
        populate_array(array, data=data, shape=sizes, strides=strides, itemsize=8, meminfo=None)
        return array._getvalue()

    return kind(rows, n_lanes), generate
