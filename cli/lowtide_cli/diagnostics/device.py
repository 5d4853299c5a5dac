"""Whether torch can compute on the configured device."""

from lowtide.errors import LowtideError, Reason
from lowtide.modelling.checkpoints import NVIDIA_DEVICE, TORCH_MODULES
from lowtide.modelling.interfaces import missing_extra
from lowtide.settings import Compute
from lowtide_cli.diagnostics.findings import Finding

_LEAST_DRIVERS = {"12": 525, "13": 580}  # By CUDA's major version.


def check_device(compute: Compute) -> Finding:
    """Places a tensor and multiplies it, as a published model would."""
    if reason := missing_extra("tsfm", *TORCH_MODULES):
        if compute.device in ("auto", "cpu"):
            return Finding("ok", "device", "cpu", "without the `tsfm` extra, which only published models need")
        return Finding("fail", "device", compute.device, reason)
    try:
        return _try(compute)
    except Exception as error:  # Drivers, compilers and broken installs each fail in their own way.
        cause = str(error).strip().partition("\n")[0]
        return Finding("fail", "device", compute.device, cause, _cure(compute.device, error, cause))


def _try(compute: Compute) -> Finding:
    import torch

    from lowtide.modelling.torch_runtime import Placement

    placement = Placement.of(compute, suits_bfloat16=True)
    device = placement.device
    column = torch.arange(4.0, device=device).reshape(1, 4, 1)
    with placement.running():
        # An outer product, as in rotary embeddings: on CUDA, torch may compile a kernel for just this shape.
        total = float(torch.bmm(column, column.mT).sum())
    if total != 36:
        return Finding("fail", "device", str(device), f"a sum of 36 came out as {total}", "set compute.device to cpu")
    detail = f"torch {torch.__version__} computes in {str(placement.dtype).removeprefix('torch.')}"
    if device.type == "cuda":
        free, _ = torch.cuda.mem_get_info(device)
        detail += f" on {torch.cuda.get_device_name(device)}, with CUDA {torch.version.cuda} and {free >> 20} MB free"
    elif compute.device == "auto" and NVIDIA_DEVICE.exists():
        return Finding("warn", "device", str(device), "there is an NVIDIA GPU that torch cannot use", _cuda_cure())
    return Finding("ok", "device", str(device), detail)


def _cure(device: str, error: Exception, cause: str) -> str:
    # torch has no error class for a missing compiler.
    if any(word in cause.lower() for word in ("compiler", "gcc", "triton")):
        return "set TORCH_DISABLE_NATIVE_JIT=1, or install a C compiler and Python's headers"
    if device.startswith("cuda") and isinstance(error, LowtideError) and error.reason == Reason.DEVICE_UNUSABLE:
        return _cuda_cure()
    return "check torch's installation, compute.device and compute.dtype"


def _cuda_cure() -> str:
    import torch

    if not torch.version.cuda:
        return "install a CUDA build of torch"
    least = _LEAST_DRIVERS.get(torch.version.cuda.partition(".")[0])
    driver = f"driver {least} or later" if least else "a driver that supports it"
    return f"CUDA {torch.version.cuda} needs {driver}, with libcuda.so.1 where the loader looks (LD_LIBRARY_PATH)"
