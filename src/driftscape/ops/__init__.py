"""PyTensor Ops and PyMC distributions."""

from typing import Any

from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from driftscape.compiled import source_hash


class Kernel(Op):
    """Calls a kernel from a compiled graph, which can then be cached whole. It may take and give any Numba values.

    It has a gradient if the first output is a number, and the others are its slopes in the first inputs.
    """

    __props__ = ("name", "source")

    def __init__(self, kernel: Any, outputs: list[Any]) -> None:
        self.kernel, self.outputs = kernel, outputs
        self.name, self.source = kernel.__name__, source_hash(kernel.__module__)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [kind() for kind in self.outputs])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        for slot, value in zip(output_storage, self.kernel(*inputs), strict=True):
            slot[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < len(self.outputs) - 1] * len(self.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        slopes = [cotangents[0] * slope for slope in outputs[1:]]
        return slopes + [disconnected_type() for _ in inputs[len(slopes) :]]


@register_funcify_default_op_cache_key(Kernel)
def _compile(op: Kernel, node: Apply, **options: Any) -> Any:
    return op.kernel
