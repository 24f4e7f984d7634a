"""Every setting, declared once."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Settings:
    lef: tuple[Path, ...] = ()
    lib: tuple[Path, ...] = ()
    sdc: Path | None = None
    top: str | None = None
    platform: str = "asap7"  # a bundled name or a file
    utilization: float = 0.7  # of the 2D floorplan made for a Verilog netlist
    die_area: tuple[float, float, float, float] | None = None  # µm; the user's outline of both dies
    keep_outline: bool = False
    pin_tiers: Path | None = None  # `name 0|1` lines for some instances
    macro_halo: float | None = None  # µm; None takes the platform's
    partitioner: str = "expected-d2d"  # expected-d2d, dual-max, tritonpart, mtkahypar
    partition: Path | None = None
    density: float | None = None  # None takes the platform's; 1 for the contests
    hbt_size: float | None = None  # µm
    hbt_spacing: float | None = None  # µm
    hbt_cost: float | None = None  # µm
    max_hbts: int | None = None
    skip: tuple[str, ...] = ()  # overlap-weight, local-balance, fm, re-place: switched off, for ablations
    effort: str = "normal"  # fast, normal, high
    seed: int = 0
    threads: int = 0  # 0 takes every core that the process may use
    device: str = "cpu"
