"""`torch.compile` of a function of a few tensors, which is called thousands of times in a run."""

import logging
import threading
import types
import warnings
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchda.core.distributions import unchecked
from torchda.linalg import chebyshev

Flat = list[Any]  # tensors, and None
Code = Callable[..., Any]

GRAPHS = 7  # for one function: PyTorch gives up after its eighth
SMALL = 2**13  # entries of a graph's largest tensor, up to which one thread beats two

_last = threading.local()  # `.call` is the code that ran, with its inputs and its outputs


def lower(graph: torch.fx.GraphModule, inputs: list[Tensor]) -> Any:
    """Turn a traced graph into machine code."""
    from torch._inductor.compile_fx import compile_fx

    on_cpu = all(x.is_cpu for x in inputs)
    alone = all(x.numel() <= SMALL for x in _traced_tensors(graph.graph.nodes))
    options = {
        # On small matrices, a call from Python costs more than the product that it asks for.
        "cpp_wrapper": on_cpu,
        "cpp.threads": 1 if alone else torch._inductor.config.cpp.threads,
        # In PyTorch 2.13 it rewrites add(c, a @ b, alpha=…) as c + a @ b.
        "pattern_matcher": False,
    }
    logging.getLogger("torch._inductor.ir").addFilter(_concerns_users)
    # A donated buffer would forbid `retain_graph=True`.
    with torch._functorch.config.patch(donated_buffer=False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="torch")
        code: Any = compile_fx(graph, inputs, config_patches=options)
    return partial(_on_one_thread, code) if on_cpu and alone else code


def _traced_tensors(nodes: Iterable[torch.fx.Node]) -> list[Tensor]:
    values = (node.meta.get("example_value") for node in nodes)
    return [x for x in values if isinstance(x, Tensor)]


def _on_one_thread(code: Code, *inputs: Tensor) -> Any:
    """The library of matrix products would share out even the smallest."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return code(*inputs)
    finally:
        torch.set_num_threads(threads)


def _concerns_users(record: logging.LogRecord) -> bool:
    return "missing a c-shim" not in str(record.msg)


class Kernel:
    """A function with graphs of its own, which `graphs` counts."""

    def __init__(self, function: Any) -> None:
        torch.compiler.assume_constant_result(chebyshev.coefficients)
        # PyTorch keeps a function's graphs on its code, and tries them one by one.
        own = types.FunctionType(function.__code__.replace(), function.__globals__)
        self.call = torch.compile(own, fullgraph=True, dynamic=False, backend=self._backend)
        self.graphs = 0

    def _backend(self, graph: torch.fx.GraphModule, examples: list[Tensor]) -> Code:
        given = _traced_tensors(graph.graph.find_nodes(op="placeholder"))
        if any(x._version for x in given):  # a cycle may be made twice
            raise RuntimeError("A model changes its own tensors.")
        code = lower(graph, examples)  # which may raise, to have the function traced again
        self.graphs += 1

        def noted(*inputs: Tensor) -> Any:
            outputs = code(*inputs)
            _last.call = code, inputs, outputs
            return outputs

        return noted


_kernels: dict[Hashable, Kernel] = {}


class Repeated:
    """Calls of `function(*fixed, tensors)`, in which only the values of the tensors differ.

    Before each call PyTorch checks all that the graph assumes of its Python objects, which takes
    longer than a small cycle. Once two calls in a row have given the same code the same objects,
    nothing changes them, and that code is called directly.
    """

    def __init__(self, function: Code, variant: Hashable, *fixed: Any) -> None:
        kernel = _kernels.get(variant)
        if kernel is None or kernel.graphs >= GRAPHS - 1:
            kernel = _kernels[variant] = Kernel(function)
        self._kernel, self._fixed, self._graphs = kernel, fixed, kernel.graphs
        self._wiring: _Wiring | None = None
        self._settled = False

    def __call__(self, tensors: Flat) -> Flat:
        if self._settled and self._wiring is not None:
            return self._wiring(tensors)
        if self._kernel.graphs > self._graphs + 1:
            raise RuntimeError("A model changes its own attributes, so each cycle is a new graph.")
        _last.call = None
        with unchecked():
            results = self._kernel.call(*self._fixed, tensors)
        call, _last.call = _last.call, None
        before, self._wiring = self._wiring, call and _Wiring(tensors, results, *call)
        self._settled = self._wiring is not None and self._wiring.repeats(before)
        return results


class _Wiring:
    """Where compiled code takes each of the caller's tensors, and where it gives each result."""

    def __init__(self, tensors: Flat, results: Flat, code: Code, inputs: Any, outputs: Any) -> None:
        given = {id(x): k for k, x in enumerate(tensors)}
        found = {id(x): k for k, x in enumerate([None, *outputs])}
        self._code, self._takes = code, [given.get(id(x)) for x in inputs]
        self._constants = [None if id(x) in given else x for x in inputs]
        self._gives: list[Any] = [found.get(id(x)) for x in results]
        # Any further output is something that a model keeps, and that PyTorch must hand to it.
        self._whole = {0, *self._gives} == {*found.values()}

    def repeats(self, before: "_Wiring | None") -> bool:
        if before is None or before._code is not self._code or before._takes != self._takes:
            return False
        pairs = zip(before._constants, self._constants, strict=True)
        return self._whole and all(old is new for old, new in pairs)

    def __call__(self, tensors: Flat) -> Flat:
        pairs = zip(self._takes, self._constants, strict=True)
        outputs = None, *self._code(*[x if k is None else tensors[k] for k, x in pairs])
        return [outputs[k] for k in self._gives]
