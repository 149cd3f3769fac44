"""Makes CPU tensors act as CUDA's do, so that the code for a GPU runs where there is none.

A tensor is "on the GPU" if its storage is marked. It then names cuda:0 as its device, refuses
NumPy, and cannot be mixed with other tensors. Streams, memory, autocast and torch.compile are not
imitated.
"""

import contextlib
import threading
from types import SimpleNamespace

import torch
import torch._dynamo
from torch import Tensor
from torch.nn.utils import clip_grad
from torch.overrides import TorchFunctionMode
from torch.utils._foreach_utils import _group_tensors_by_device_and_dtype
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
waits = []  # the operations for which the host would have waited
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "_linalg_eigh", "_linalg_check_errors"}
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as"}
_INDEXING = {"__getitem__", "__setitem__", "index_put_"}
_UNTOUCHED = {"_parse_to", "device", "backward", "grad"}
_CpuGenerator = torch.Generator


def _storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()


def is_on_gpu(tensor):
    return getattr(_storage(tensor), "is_on_gpu", False)


def _marked(tensor, on_gpu=True):
    _storage(tensor).is_on_gpu = on_gpu
    return tensor


def _tensors(*nested):
    return [leaf for leaf in tree_leaves(nested) if isinstance(leaf, Tensor)]


def _names_gpu(device):
    return isinstance(device, int) or torch.device(device).type == "cuda"


class _Transfer(torch.autograd.Function):
    @staticmethod
    def forward(tensor, to_gpu, is_waited_for=True):
        if is_waited_for:
            waits.append("upload" if to_gpu else "download")
        return _marked(tensor.clone(), to_gpu)

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.to_gpu = inputs[1]

    @staticmethod
    def backward(ctx, gradient):
        return _Transfer.apply(gradient, not ctx.to_gpu, True), None, None


def _to(tensor, *arguments, copy=False, **options):
    if arguments and isinstance(like := arguments[0], Tensor):
        arguments = GPU if is_on_gpu(like) else CPU, like.dtype
    device, dtype, is_async, layout = torch._C._nn._parse_to(*arguments, **options)
    if device is not None and device.type == "meta":
        return tensor.to(device)
    if device is not None and _names_gpu(device) != is_on_gpu(tensor):
        is_async &= getattr(_storage(tensor), "is_pinned_here", False)
        tensor = _Transfer.apply(tensor, _names_gpu(device), not is_async)
    layout = layout or torch.preserve_format
    return tensor.to(dtype or tensor.dtype, copy=copy, memory_format=layout)


def _pinned(tensor):
    pinned = tensor.clone()
    _storage(pinned).is_pinned_here = True
    return pinned


_MOVES = {
    "pin_memory": _pinned,
    "to": _to,
    "type_as": _to,
    "cpu": lambda tensor: _to(tensor, CPU),
    "cuda": lambda tensor, *_: _to(tensor, GPU),
}


class _Devices(TorchFunctionMode):
    """What Python sees."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = dict(options or {}), getattr(function, "__name__", "")
        if name == "__get__":
            claims = {"device": GPU, "is_cuda": True, "is_cpu": False}
            attribute = getattr(function.__self__, "__name__", "")
            is_claimed = attribute in claims and is_on_gpu(arguments[0])
            return claims[attribute] if is_claimed else function(*arguments)
        if name == "_parse_to" and arguments and isinstance(arguments[0], Tensor):
            return function(GPU if is_on_gpu(arguments[0]) else CPU, arguments[0].dtype)
        if name in _UNTOUCHED or isinstance(function, torch._ops.OpOverload):
            return function(*arguments, **options)
        if name in _MOVES:
            return _MOVES[name](*arguments, **options)

        given = _tensors(arguments, options)
        uses_gpu = any(map(is_on_gpu, given))
        if uses_gpu and (name == "__reduce_ex__" or options.get("force")):
            return function(_to(arguments[0].detach(), CPU), *arguments[1:])
        if uses_gpu:
            _require_allowed(name, arguments, given)
        device = options.get("device")
        gives_gpu = uses_gpu if device is None else _names_gpu(device)
        generator = options.get("generator")
        if generator is not None and getattr(generator, "is_on_gpu", False) != gives_gpu:
            raise RuntimeError(f"{name} got a generator of another device")
        if device is not None and gives_gpu:
            options["device"] = CPU
        result = function(*arguments, **options)
        if name == "poisson" and uses_gpu:
            result = result.clamp(max=2**32 - 1)  # as cuRAND's
        if device is None and not uses_gpu:
            return result
        if name in ("tensor", "as_tensor") and gives_gpu and not uses_gpu:
            return _Transfer.apply(result, True, True)
        for tensor in _tensors(result):
            if not any(tensor is each for each in given):
                _marked(tensor, gives_gpu)
        return result


def _require_allowed(name, arguments, given):
    """Of a function that is given a tensor on the GPU."""
    if name in ("numpy", "__array__"):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")
    is_mixed = any(tensor.ndim and not is_on_gpu(tensor) for tensor in given)
    may_mix = name in _MAY_MIX or (name in _INDEXING and is_on_gpu(arguments[0]))
    if name == "__setitem__" and not any(map(is_on_gpu, _tensors(arguments[1]))):
        may_mix = True
    if is_mixed and not may_mix:
        raise RuntimeError(f"{name} expected all tensors to be on the same device")
    if name == "tolist" or (is_mixed and name in {"copy_", *_INDEXING}):
        waits.append(name)


class _Marks(TorchDispatchMode):
    """Carries the mark through torch's own C++, as in the backward pass."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if any(map(is_on_gpu, _tensors(arguments, options))):
            name = function.__name__.split(".")[0]
            if name in _WAITING:
                waits.append(name)
            if name not in ("copy_", "set_") or torch._C._current_autograd_node():
                for tensor in _tensors(result):
                    _marked(tensor)
        return result


class _Generator(_CpuGenerator):
    def __new__(cls, device="cpu"):
        return _CpuGenerator.__new__(cls)

    def __init__(self, device="cpu"):
        self.is_on_gpu = _names_gpu(device)

    @property
    def device(self):
        return GPU if self.is_on_gpu else CPU


class _Selection(contextlib.nullcontext):
    """Of a device, of which there is only one."""


def _grouped(lists):
    """torch's C++ would name the true device, to which the gradients' norm would be sent."""
    groups = _group_tensors_by_device_and_dtype(lists).items()
    return {(group[0][0][0].device, dtype): group for (_, dtype), group in groups}


def _nothing(*_, **__):
    pass


def _cuda_functions():
    stream = SimpleNamespace(synchronize=lambda: waits.append("synchronize"))
    answers = {
        "is_available": True,
        "is_initialized": True,
        "is_bf16_supported": False,
        "is_current_stream_capturing": False,
        "device_count": 1,
        "current_device": 0,
        "current_stream": stream,
        "default_stream": stream,
        "get_device_capability": (7, 5),
        "get_device_name": "Stand-in",
        "mem_get_info": (8 * 10**9, 8 * 10**9),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "get_rng_state": torch.zeros(1),
        "get_rng_state_all": [],
    }
    idle = "_lazy_init set_device empty_cache manual_seed_all set_rng_state set_rng_state_all"
    return (
        {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}
        | dict.fromkeys(idle.split(), _nothing)
        | {"device": _Selection, "device_of": _Selection}
        | {"synchronize": lambda *_: stream.synchronize()}
        | {"default_generators": (_Generator("cuda"),)}
    )


def interpret_triton(patch):
    """The interpreter runs the real kernel, and would copy a GPU's tensors to and fro."""
    from triton.runtime.interpreter import GridExecutor

    run = GridExecutor.__call__

    def launch(self, *arguments, **options):
        assert len(set(map(is_on_gpu, _tensors(arguments)))) == 1
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            return run(self, *arguments, **options)

    patch.setattr(GridExecutor, "__call__", launch)


@contextlib.contextmanager
def standing_in(patch):
    """`patch` is pytest's monkeypatch."""
    torch._dynamo.trace_rules.get_torch_obj_rule_map()  # It must not take stock of the patches.
    for name, value in _cuda_functions().items():
        patch.setattr(torch.cuda, name, value)
    # In a CUDA build of torch, the optimizers would otherwise ask the real driver for its stream.
    patch.setattr(torch.accelerator, "current_accelerator", _nothing)
    patch.setattr(torch, "Generator", _Generator)
    patch.setattr(clip_grad, "_group_tensors_by_device_and_dtype", _grouped)
    checks = torch.utils.checkpoint._allowed_determinism_checks_to_fns
    patch.setitem(checks, "default", lambda x: {"shape": x.shape, "dtype": x.dtype})
    run_backward, run_thread = torch.autograd._engine_run_backward, threading.Thread.run

    def backward(*arguments, **options):
        with _Devices():
            return run_backward(*arguments, **options)

    def thread(self):
        with _Devices(), _Marks():
            run_thread(self)

    patch.setattr(torch.autograd, "_engine_run_backward", backward)
    patch.setattr(threading.Thread, "run", thread)
    with _Devices(), _Marks():
        yield
