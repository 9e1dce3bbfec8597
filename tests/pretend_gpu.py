"""A stand-in for a GPU. Its tensors hold CPU data, and call their device `meta`, the one other that torch always has.

Like a GPU it refuses to mix with CPU tensors or to become NumPy arrays. As Apple's MPS in torch 2.6, it also has no
float64 and solves no linear system. It runs no kernel of a real device.
"""

import contextlib

import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")


class OnGpu(torch.Tensor):
    is_mps = is_meta = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, data):
        if cls.is_mps and data.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": data.stride(), "storage_offset": data.storage_offset(), "dtype": data.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, data.shape, device=DEVICE, **layout)
        tensor.held = data
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Operations().__torch_dispatch__(operation, types, args, kwargs)

    def __deepcopy__(self, memo):
        copied = OnGpu(self.held.clone()).requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied

    def __repr__(self):
        return f"OnGpu({self.held})"

    def tolist(self):
        return self.held.tolist()


class Operations(TorchDispatchMode):
    """Runs each operation on the CPU data, after checking the devices of its arguments."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        there = any(isinstance(each, OnGpu) for each in tensors)
        if there and name not in ("copy_", "index") and any(type(each) is not OnGpu and each.ndim for each in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")
        if there and OnGpu.is_mps and "linalg" in name:
            raise NotImplementedError(f"{name} is not implemented for this device.")
        if kwargs.get("device") is not None:
            there, kwargs["device"] = kwargs["device"] == DEVICE, torch.device("cpu")
        inner_args, inner_kwargs = tree_map_only(OnGpu, lambda each: each.held, (args, kwargs))
        found = operation(*inner_args, **inner_kwargs)
        if name.endswith("_"):
            return args[0]
        if "out" in kwargs:
            return kwargs["out"]
        return tree_map_only(torch.Tensor, OnGpu, found) if there else found


class Calls(TorchFunctionMode):
    """Calls that go wrong before any operation is seen. For one, torch drops the numbers given for `meta`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnGpu):
            return OnGpu(torch.tensor(args[1], dtype=args[0].dtype))
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if function is torch.Tensor.__setitem__ and isinstance(args[0], OnGpu) and not torch.is_tensor(args[2]):
            return function(*args[:2], OnGpu(torch.tensor(args[2], dtype=args[0].dtype)))
        if function in (torch.Tensor.matmul, torch.Tensor.__matmul__) and args[0].ndim == 1 < args[1].ndim:
            return (args[0][None] @ args[1])[
                0
            ]  # torch would reshape the product in place, which a wrapper can't follow
        return function(*args, **kwargs)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


@contextlib.contextmanager
def pretend_gpu(kind):
    """Yields the `trainer` settings that train on it."""
    OnGpu.is_mps = kind == "mps"
    # A module would otherwise convert a parameter by setting its `data`, which a wrapper can't follow.
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    try:
        with Calls(), Operations():
            yield {"strategy": SingleDeviceStrategy(DEVICE, Accelerator())}
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(False)
