"""A stand-in for a GPU: it refuses what a GPU refuses, and computes on the CPU.

Its tensors say that they are on "meta". Unlike that device's own they hold values, so a whole run
can branch on them, and its numbers can be compared with the CPU's.
"""

import contextlib
import functools

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

aten = torch.ops.aten
DEVICE, HOST = torch.device("meta"), torch.device("cpu")
COPIES = aten.copy_.default, aten._to_copy.default
# A GPU takes their indices from the host too.
INDEXING = aten.index.Tensor, aten.index_put.default, aten.index_put_.default
INDEXING += (aten._index_put_impl_.default,)
# Below the dispatcher, nothing would heed the flags that these set.
EAGER = {aten._conj.default: aten._conj_physical.default, aten._neg_view.default: aten.neg.default}
CONSTRUCTORS = torch.tensor, torch.as_tensor


class Held(Tensor):
    """A tensor on the device, whose values are in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        held = Tensor._make_wrapper_subclass(
            cls, host.shape, **layout, dtype=host.dtype, device=DEVICE
        )
        held.host = host
        return held

    def __repr__(self):
        return f"Held({self.host!r})"

    def __reduce_ex__(self, protocol):
        return self.host.__reduce_ex__(protocol)  # as a GPU's is read with map_location="cpu"

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copy).update({key: x for key, x in vars(self).items() if key != "host"})
        return copy

    def tolist(self):
        return self.host.tolist()

    def new_tensor(self, data, *, device=DEVICE, **options):
        return self.host.new_tensor(data, **options).to(device)

    def numpy(self, *, force=False):
        return self.host.numpy() if force else super().numpy()

    def __format__(self, spec):
        return format(self.host, spec)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _compute(function, args, kwargs or {})


def _each(function, x):
    if isinstance(x, list | tuple):
        return type(x)([_each(function, item) for item in x])
    return function(x) if isinstance(x, Tensor) else x


@functools.cache
def _effects(function):
    """Whether it writes into an argument's values, and whether it changes an argument's shape."""
    reshapes = torch.Tag.inplace_view in function.tags
    return function._schema.is_mutable and not reshapes, reshapes


def _compute(function, args, kwargs):
    given = []
    _each(given.append, (args, tuple(kwargs.values())))
    target = kwargs.get("device")
    if target != DEVICE and not any(x.is_meta for x in given):
        return function(*args, **kwargs)
    assert all(isinstance(x, Held) for x in given if x.is_meta), f"{function} has lost its values"
    writes, reshapes = _effects(function)
    if function not in COPIES:
        checked = [args[0], *args[2:3]] if function in INDEXING else given
        written = [args[0]] if writes and isinstance(args[0], Tensor) else []
        stray = [x for x in checked if isinstance(x, Tensor) and x.is_cpu and x.ndim]
        stray += [x for x in written if x.is_cpu]
        if stray and target is None:
            raise RuntimeError(f"{function} mixes devices: {tuple(stray[0].shape)} is on the CPU")

    function = EAGER.get(function, function)
    held = {id(x.host): x for x in given if isinstance(x, Held)}
    on_host = _each(_values, args), {key: _each(_values, x) for key, x in kwargs.items()}
    found = function(*on_host[0], **on_host[1] | ({} if target is None else {"device": HOST}))
    if target == HOST or (function is aten.copy_.default and args[0].is_cpu):
        return found
    if writes:
        return _each(lambda x: held[id(x)] if id(x) in held else Held(x), found)
    found = _each(Held, found)
    return return_and_correct_aliasing(function, args, kwargs, found) if reshapes else found


def _values(x):
    return x.host if isinstance(x, Held) else x


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _compute(function, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """torch drops Python's numbers on their way to "meta", before any operator sees them."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in CONSTRUCTORS and str(kwargs.get("device")) == "meta":
            data = args[0] if args else kwargs["data"]
            if not isinstance(data, Tensor):
                return function(*args, **kwargs | {"device": HOST}).to(DEVICE)
        if function in (Tensor.__getitem__, Tensor.__setitem__) and args[0].is_meta:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(x) if isinstance(x, list) else x for x in index)
            values = [x if isinstance(x, Tensor) else args[0].new_full((), x) for x in args[2:]]
            args = args[0], index, *values
        return function(*args, **kwargs)


@contextlib.contextmanager
def imitated():
    """Yields the device."""
    with _Literals(), _Operators():
        yield DEVICE
