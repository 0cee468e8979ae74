"""A CPU that poses as a second device, and enforces CUDA's rules for it.

`install()` gives the device. torch cannot undo that, so call it in a process of its own. Tensors there hide
their memory from numpy, refuse to meet CPU tensors but as CUDA lets them, and take no CPU generator and no
product of integer matrices. `with traffic() as sent:` counts the bytes that are copied there, by line.
"""

import contextlib
import copy
import traceback
from collections import Counter

import torch
from torch.utils import _pytree as pytree

NAME = "second"
_TAKE_CPU_INDICES = ("index", "index_put", "index_put_", "_index_put_impl_")
_TAKE_CPU_SCALARS = ("where", "fill", "fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_")
_MATRIX_PRODUCTS = ("dot", "mv", "mm", "bmm", "addmm")
_counters, _libraries = [], []


def is_available():
    """Whether this torch can host a backend that is written in Python."""
    return hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend")


class _Remote(torch.Tensor):
    """A tensor on the device. Its numbers are in `local`, on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        options = {"dtype": local.dtype, "device": torch.device(NAME, 0)}
        if local.layout == torch.strided:
            options |= {"strides": local.stride(), "storage_offset": local.storage_offset()}
        remote = cls._make_wrapper_subclass(cls, local.shape, **options)
        remote.local = local
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _dispatch(operation, *args, **kwargs or {})

    def _become(self, other):
        torch.Tensor.data.__set__(self, other)
        self.local = other.local

    data = property(torch.Tensor.detach, _become)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"numpy cannot read a tensor on {self.device}. Call cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.local.tolist()

    def data_ptr(self):
        return self.local.data_ptr()

    def __deepcopy__(self, memo):
        twin = _Remote(copy.deepcopy(self.local, memo)).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | {"local": twin.local})
        return memo.setdefault(id(self), twin)

    def __format__(self, specification):
        return format(self.local, specification)

    def __repr__(self):
        return f"{self.local!r} on {self.device}"


@contextlib.contextmanager
def traffic():
    """A `Counter` of the bytes sent to the device, by the last line of the package on the call stack."""
    _counters.append(sent := Counter())
    try:
        yield sent
    finally:
        _counters.pop()


def _count(tensor):
    frames = ((frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(None))
    ours = (
        f"{path.rpartition('gpytorch_kolesky/')[2]}:{line}"
        for path, line in frames
        if "gpytorch_kolesky/" in path
    )
    place = next((each for each in ours if "indices.py" not in each), "elsewhere")
    for counter in _counters:
        counter[place] += tensor.nbytes


def _enforce_rules(operation, name, args, kwargs):
    tensors = [each for each in pytree.tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    on_cpu = [each for each in tensors if not isinstance(each, _Remote)]
    is_target_remote = bool(args) and isinstance(args[0], _Remote)
    if name == "copy_":
        sent, allowed = on_cpu * is_target_remote, on_cpu
    elif name in _TAKE_CPU_INDICES and is_target_remote:
        sent = [each for each in on_cpu if any(each is index for index in args[1])]
        allowed = sent + [each for each in on_cpu if each.dim() == 0]
    elif name in _TAKE_CPU_SCALARS or torch.Tag.pointwise in operation.tags:
        is_in_place = name.endswith("_")
        sent, allowed = (
            [],
            [each for each in on_cpu if each.dim() == 0 and not (is_in_place and each is args[0])],
        )
    else:
        sent = allowed = []
    if len(allowed) < len(on_cpu) < len(tensors):
        raise RuntimeError(f"{operation} expected all tensors on one device, but got {NAME}:0 and the CPU.")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} on {NAME}:0 cannot use a generator of the CPU.")
    if name in _MATRIX_PRODUCTS and not tensors[0].is_floating_point():
        raise RuntimeError(f"{operation} is not implemented for integers on {NAME}:0.")
    for tensor in sent if _counters else ():
        _count(tensor)
    return tensors


def _to_local(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.local if isinstance(value, _Remote) else value


def _dispatch(operation, *args, **kwargs):
    if operation is torch.ops.aten._copy_from.default:
        operation, args = torch.ops.aten.copy_.default, (args[1], args[0])
    given = _enforce_rules(operation, operation.overloadpacket.__name__, args, kwargs)
    result = operation(*pytree.tree_map(_to_local, args), **pytree.tree_map(_to_local, kwargs))
    if torch.device(kwargs.get("device") or NAME).type == "cpu":
        return result
    if torch.Tag.inplace_view in operation.tags:  # the shape has changed in place
        with torch._C._DisableTorchDispatch():
            args[0]._become(_Remote(args[0].local))
        return args[0]
    written = {id(_to_local(each)): each for each in given} if operation._schema.is_mutable else {}
    return pytree.tree_map_only(
        torch.Tensor, lambda local: written[id(local)] if id(local) in written else _Remote(local), result
    )


def install():
    """Register the device, and return it."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    _libraries.extend([torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")])
    _libraries[0].fallback(_dispatch, "PrivateUse1")
    aten = torch.ops.aten
    # These have default kernels, which the fallback would not replace.
    factories = aten.empty.memory_format, aten.empty_strided.default, aten.linspace.default, aten.eye.default
    ranges = aten.arange.default, aten.arange.start, aten.arange.start_step
    for operation in (*factories, *ranges, aten.eye.m, aten._copy_from.default):
        _libraries[1].impl(
            operation, lambda *args, own=operation, **kwargs: _dispatch(own, *args, **kwargs), "PrivateUse1"
        )
    make_sparse = torch.sparse_coo_tensor

    def sparse_coo_tensor(indices, values, *args, **kwargs):
        if isinstance(indices, _Remote) != isinstance(values, _Remote):
            raise RuntimeError("A sparse tensor's indices and values must be on one device.")
        sparse = make_sparse(_to_local(indices), _to_local(values), *args, **kwargs | {"device": "cpu"})
        return _Remote(sparse) if isinstance(values, _Remote) else sparse

    torch.sparse_coo_tensor = sparse_coo_tensor
    return torch.device(NAME, 0)
