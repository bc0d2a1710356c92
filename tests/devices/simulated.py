"""A second device, simulated on the CPU. It refuses what a GPU refuses, and counts what would make one wait."""

import contextlib
import functools
from collections import Counter
from unittest import mock

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
TYPE = "simulated"
DEVICE = f"{TYPE}:0"
COPIES = (aten._to_copy.default, aten.copy_.default)
INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)
# The host needs the result of these, or its size, before it can go on.
READ_BY_HOST = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_unique2", "bincount"}
READ_BY_HOST |= {"unique_dim", "unique_consecutive", "_linalg_check_errors"}


class Remote(torch.Tensor):
    """A tensor on the device. `values_behind` is the CPU tensor behind it."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
        )
        tensor.values_behind = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return Simulation().__torch_dispatch__(operator, types, args, kwargs)

    def __repr__(self):
        return f"Remote({self.values_behind})"

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(twin, self.requires_grad) if isinstance(self, torch.nn.Parameter) else twin

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"can't convert {DEVICE} device type tensor to numpy. Use Tensor.cpu() first.")


class Simulation(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operators = Counter()
        """Those that ran on the device, such as `add.Tensor`."""
        self.float64 = set()
        """The operators that made a float64 tensor there, which Apple's GPUs cannot hold."""
        self.to_host = Counter()
        """Blocking transfers, by operator."""
        self.to_device = 0
        """Copies from the host without `non_blocking`."""
        self.generators = {}

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        leaves = _leaves([*args, *kwargs.values()])
        remote = [leaf for leaf in leaves if isinstance(leaf, Remote)]
        named = [leaf for leaf in leaves if isinstance(leaf, torch.device)]
        lands_here = named[0].type == TYPE if named else bool(remote)
        if not remote and not lands_here:
            self._check_generators(leaves, on_device=False)
            return operator(*args, **kwargs)
        if _is_composite(operator):
            with self:
                return operator._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        self._check_generators(leaves, on_device=True)
        self._check_and_count(operator, args, kwargs, lands_here)
        result = operator(*_mapped(_on_cpu, args), **{key: _mapped(_on_cpu, value) for key, value in kwargs.items()})
        if operator is aten.copy_.default:
            return args[0]
        return _mapped(functools.partial(self._wrapped, operator, remote), result) if lands_here else result

    def _wrapped(self, operator, inputs, value):
        if not isinstance(value, torch.Tensor):
            return value
        if value.dtype == torch.float64:
            self.float64.add(str(operator))
        if operator.is_view:
            with torch.inference_mode(inputs[0].is_inference()):
                return Remote(value)
        for tensor in inputs:
            if tensor.values_behind is value and operator._schema.is_mutable:
                if (tensor.shape, tensor.stride()) != (value.shape, value.stride()):
                    _reshape_like(tensor, value)
                return tensor
        return Remote(value)

    def _check_generators(self, leaves, on_device):
        for leaf in leaves:
            if isinstance(leaf, torch._C.Generator) and (leaf._cdata in self.generators) != on_device:
                raise RuntimeError("Expected a generator of the tensor's own device.")

    def _check_and_count(self, operator, args, kwargs, lands_here):
        name = operator.name().removeprefix("aten::")
        self.operators[name] += 1
        if operator in COPIES:
            source = args[operator is aten.copy_.default]
            lands_here = isinstance(args[0], Remote) if operator is aten.copy_.default else lands_here
            blocks = not (kwargs.get("non_blocking") or args[2:] == (True,))
            if isinstance(source, Remote) and not lands_here:
                self.to_host[name] += 1
            elif not isinstance(source, Remote) and blocks:
                self.to_device += 1
            return
        operands = [*args, *kwargs.values()]
        if operator in INDEXING and isinstance(args[0], Remote):  # Indices may come from the host, at a price.
            indices = [index for index in args[1] if index is not None]
            self.to_device += sum(not isinstance(index, Remote) for index in indices)
            self.to_host[name] += sum(isinstance(index, Remote) and index.dtype == torch.bool for index in indices)
            operands = args[2:]
        if any(_is_local(leaf) and leaf.ndim for leaf in _leaves(operands)) or (
            operator._schema.is_mutable and _is_local(args[0])
        ):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got cpu and {DEVICE}.")
        if name.partition(".")[0] in READ_BY_HOST:
            self.to_host[name] += 1


@functools.cache
def _is_composite(operator):
    return torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), "CompositeImplicitAutograd")


def _leaves(values):
    return [leaf for value in values for leaf in (value if isinstance(value, (list, tuple)) else [value])]


def _mapped(change, value):
    return type(value)([_mapped(change, part) for part in value]) if isinstance(value, (list, tuple)) else change(value)


def _is_local(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, Remote)


def _on_cpu(value):
    if isinstance(value, torch.device):
        return torch.device("cpu") if value.type == TYPE else value
    return value.values_behind if isinstance(value, Remote) else value


def _reshape_like(tensor, value):
    with torch.utils._mode_utils.no_dispatch(), torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Meta, False):
        included = torch._C._meta_in_tls_dispatch_include()
        torch._C._set_meta_in_tls_dispatch_include(True)
        try:
            tensor.as_strided_(value.shape, value.stride(), value.storage_offset())
        finally:
            torch._C._set_meta_in_tls_dispatch_include(included)


class _Backend(backend_registration._DummyBackendModule):
    """torch cannot forget a backend, so outside a simulation this one says that it is absent."""

    simulation = None

    def is_available(self):
        return self.simulation is not None

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


@functools.cache
def _backend():
    backend, library = _Backend(), torch.library.Library("aten", "IMPL")
    backend_registration._setup_privateuseone_for_python_backend(TYPE, backend)

    # `torch.tensor(..., device=...)` and indexing by a list pass dispatch modes by, and arrive here.
    def empty(size, *stride, dtype=None, **_):
        return Remote(torch.empty(size, dtype=dtype, device="cpu"))

    def copy_from(source, target, non_blocking=False):
        backend.simulation.to_device += 1
        target.values_behind.copy_(source)
        return target

    for name, kernel in (("empty.memory_format", empty), ("empty_strided", empty), ("_copy_from", copy_from)):
        library.impl(name, kernel, "PrivateUse1")
    backend.library = library
    return backend


def _in_this_thread(function):
    def call(*arguments, **options):
        with torch.autograd.set_multithreading_enabled(False):
            return function(*arguments, **options)

    return call


def cpu_generators(notice=lambda generator, device: None):
    """Within it, a generator for any device is the CPU's."""

    class AnyGenerator(type(torch.Generator)):
        def __instancecheck__(cls, value):
            return isinstance(value, torch._C.Generator)

        def __call__(cls, device="cpu"):
            notice(generator := torch._C.Generator("cpu"), torch.device(device))
            return generator

    return mock.patch.object(torch, "Generator", AnyGenerator("Generator", (), {}))


@contextlib.contextmanager
def second_device():
    """Within it, `DEVICE` works. Each operator's results equal the CPU's, bit for bit."""
    backend, simulation = _backend(), Simulation()

    def notice(generator, device):
        if device.type == TYPE:
            simulation.generators[generator._cdata] = generator

    backend.simulation = simulation
    try:
        with (
            cpu_generators(notice),
            torch.autograd.set_multithreading_enabled(False),
            # autograd has no thread for a device that is newer than its first use, and `inference_mode` resets this.
            mock.patch.object(torch.autograd, "grad", _in_this_thread(torch.autograd.grad)),
            simulation,
        ):
            yield simulation
    finally:
        backend.simulation = None
