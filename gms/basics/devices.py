"""What a device can do, and how much work to give it at once."""

from collections.abc import Iterator

import torch

from gms.basics import limits
from gms.basics.errors import InputError

Device = torch.device | str
# With fewer terms the elementwise passes dominate, and bfloat16 does not speed those.
MIN_BFLOAT16_TERMS = 48
# The numbers in one working array: what fits a CPU's cache, or keeps a GPU busy.
CPU_CHUNK_CELLS, GPU_CHUNK_CELLS = 2**21, 2**26


def as_device(device: Device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"The device {device!r} cannot be used here: {error}") from None


def precise_device(device: torch.device) -> torch.device:
    """Where float64 work runs: Apple's GPUs have none."""
    return torch.device("cpu") if device.type == "mps" else device


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return device.type == "cpu" and any(capabilities.get(n) for n in ("avx512_bf16", "amx_bf16"))


def bfloat16_pays(device: torch.device, n_terms: int) -> bool:
    return n_terms >= MIN_BFLOAT16_TERMS and has_fast_bfloat16(device)


def chunk_size(cells_each: int, device: torch.device, least: int = 1) -> int:
    """How many items to take at once, so that a CPU's working arrays stay in its cache."""
    budget = CPU_CHUNK_CELLS if device.type == "cpu" else GPU_CHUNK_CELLS
    return max(least, budget // max(cells_each, 1))


def spans(total: int, size: int) -> Iterator[slice]:
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def check_memory(n_draws: int, n_quantities: int) -> None:
    """Refuse a table of draws that, with the copies that intervals need, cannot be held."""
    limit = limits.memory_budget() // (8 * n_quantities)
    if n_draws > limit:
        raise InputError(
            f"{n_draws:,} draws of {n_quantities:,} quantities are above the limit of a quarter "
            f"of this machine's memory, which holds {limit:,}. Take fewer draws."
        )
