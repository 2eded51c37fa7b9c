"""A second device for machines without a GPU. Its tensors have real values, which the CPU computes.

It keeps those of CUDA's rules that a program can break: tensors of two devices do not mix, a tensor has no
NumPy view, and a CPU's generator does not serve it. It rounds products if TF32 is allowed. And it records
each launch, and each operation that would make the host wait.

Importing this module registers a torch backend for the whole process.
"""

import contextlib
import functools
from dataclasses import dataclass, field

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
torch.simulated.get_amp_supported_dtype = lambda: [torch.bfloat16, torch.float16]
DEVICE = torch.device("simulated", 0)

aten = torch.ops.aten
# Their results' values or shapes go to the host.
READ_BACK = {"_local_scalar_dense", "nonzero", "bincount", "masked_select", "equal", "_linalg_check_errors"}
READ_BACK |= {"_unique2", "unique_consecutive", "unique_dim"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm"}
ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
FACTORIES = ("empty", "empty_strided", "zeros", "ones", "full", "arange", "eye", "linspace", "logspace")
FACTORIES += (
    "rand",
    "randn",
    "randint",
    "randperm",
    "tril_indices",
    "triu_indices",
    "scalar_tensor",
    "_to_copy",
)


@dataclass
class Activity:
    """The names of the operations that were launched, and of those that made the host wait."""

    launches: list = field(default_factory=list)
    waits: list = field(default_factory=list)


_recordings = []


@contextlib.contextmanager
def recording():
    activity = Activity()
    _recordings.append(activity)
    try:
        yield activity
    finally:
        _recordings.pop()


@contextlib.contextmanager
def tf32():
    """Allow TF32, as Lightning advises its users to."""
    before = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


class DeviceTensor(torch.Tensor):
    """A tensor on the simulated device, whose values are those of the CPU tensor `backing`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, backing, device):
        layout = {"strides": backing.stride(), "storage_offset": backing.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, backing.shape, dtype=backing.dtype, device=device, **layout
        )
        tensor.backing = backing
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return execute(operation, *args, **(kwargs or {}))

    def _replace_data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.backing = other.backing

    data = property(torch.Tensor.detach, _replace_data)

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype).to(self.device)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on a device has no NumPy view.")
        return self.detach().cpu().numpy()

    def __reduce_ex__(self, protocol):
        return _restored, (
            self.backing,
            self.device,
            self.requires_grad,
            isinstance(self, torch.nn.Parameter),
        )

    def __deepcopy__(self, memo):
        restore, (backing, *rest) = self.__reduce_ex__(4)
        return restore(backing.clone(), *rest)

    def __repr__(self):
        return f"{self.backing} on {self.device}"

    def __format__(self, spec):
        return repr(self) if self.ndim else format(self.item(), spec)


def _restored(backing, device, requires_grad, is_parameter):
    tensor = DeviceTensor(backing, device).requires_grad_(requires_grad)
    return torch.nn.Parameter(tensor, requires_grad) if is_parameter else tensor


def execute(operation, /, *args, **kwargs):
    """Run an operation as a GPU would."""
    name = operation.overloadpacket.__name__
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    device = _result_device(name, args, kwargs, tensors)
    _check_rules(name, args, kwargs, tensors, device)

    host_args, host_kwargs = tree_map(lambda leaf: getattr(leaf, "backing", leaf), (args, kwargs))
    if "device" in host_kwargs:
        host_kwargs["device"] = torch.device("cpu")
    if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        host_args = (*host_args[:-2], *map(_with_ten_bits, host_args[-2:]))
    with torch._C._DisableAutocast():
        result = operation(*host_args, **host_kwargs)

    for activity in _recordings:
        if not operation.is_view and name not in ALLOCATIONS:
            activity.launches.append(name)
        if _makes_host_wait(name, args, kwargs, tensors, device):
            activity.waits.append(name)

    written = {id(getattr(each, "backing", each)): each for each in tensors if operation._schema.is_mutable}

    def wrap(leaf):
        if not isinstance(leaf, torch.Tensor):
            return leaf
        if id(leaf) in written:
            return _with_layout_of(written[id(leaf)], leaf)
        return leaf if device.type == "cpu" else DeviceTensor(leaf, device)

    return tree_map(wrap, result)


def _result_device(name, args, kwargs, tensors):
    if name == "copy_":
        return args[0].device
    device = kwargs.get("device") or next(each.device for each in tensors if not each.is_cpu)
    return DEVICE if device == torch.device("simulated") else device


def _indices(name, args):
    return [index for index in args[1] if index is not None] if name in INDEXING else []


def _check_rules(name, args, kwargs, tensors, device):
    if name not in ("copy_", "_to_copy") and "device" not in kwargs:
        cpu_indices = {id(index) for index in _indices(name, args) if index.is_cpu}
        for tensor in tensors:
            is_cpu_scalar = tensor.is_cpu and tensor.ndim == 0
            if tensor.device != device and not is_cpu_scalar and id(tensor) not in cpu_indices:
                raise RuntimeError(f"{name} mixes {device} and {tensor.device}.")
    if any(isinstance(leaf, torch.Generator) for leaf in tree_leaves((args, kwargs))):
        raise RuntimeError(f"{name} on {device} was given a CPU's generator.")
    if name in ("median", "nanmedian") and len(args) > 1 and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError("A median with indices is not deterministic.")


def _makes_host_wait(name, args, kwargs, tensors, device):
    if name in ("copy_", "_to_copy"):
        source = tensors[-1]
        is_scalar_fill = name == "copy_" and source.is_cpu and source.ndim == 0
        return source.device.type != device.type and not is_scalar_fill and not kwargs.get("non_blocking")
    return name in READ_BACK or any(
        index.is_cpu or index.dtype == torch.bool for index in _indices(name, args)
    )


def _with_ten_bits(factor):
    if factor.dtype != torch.float32:
        return factor
    mantissa, exponent = factor.frexp()
    return torch.ldexp((mantissa * 2048).round() / 2048, exponent)


def _with_layout_of(tensor, backing):
    """The tensor, after an operation in place that may have changed its shape."""
    if isinstance(tensor, DeviceTensor) and (tensor.shape, tensor.stride()) != (
        backing.shape,
        backing.stride(),
    ):
        with torch.utils._mode_utils.no_dispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            tensor.as_strided_(backing.shape, backing.stride(), backing.storage_offset())
    return tensor


# An operation without a tensor of this device among its arguments reaches the backend, and not the class.
_LIBRARY = torch.library.Library("aten", "IMPL")
for packet in (getattr(aten, name) for name in FACTORIES):
    for overload in (getattr(packet, name) for name in packet.overloads() if "names" not in name):
        if "device" in (argument.name for argument in overload._schema.arguments):
            _LIBRARY.impl(overload, functools.partial(execute, overload), "PrivateUse1")
_LIBRARY.impl(
    "_copy_from", lambda source, target, *_: execute(aten.copy_.default, target, source), "PrivateUse1"
)

# Autocast can be switched on for the device, but casts nothing.
_FALLBACKS = torch.library.Library("_", "IMPL")
_FALLBACKS.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
