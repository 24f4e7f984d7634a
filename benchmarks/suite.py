"""What is measured: a suite file's choices."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from benchmarks.designs.ldpc import Decoder
from or3d.errors import InputError
from or3d.runtime.toml import tomllib

SUITES = Path(__file__).parent / "suites"
#: After the name of a design that a 2D flow has placed: its netlist with no buffers, in its floorplan.
UNBUFFERED = "_unbuffered"
#: How far a design can be taken. Each stage includes those before it.
STAGES = "place", "estimate", "finish"


@dataclass(frozen=True, kw_only=True)
class DecoderPlan:
    clocks: list[float]  # ps. It is placed and finished for the first, and estimated for each.
    stack: str = "estimate"  # the last of the STAGES
    one_die: str = "estimate"

    def __post_init__(self) -> None:
        if not self.clocks or min(self.clocks) <= 0 or {self.stack, self.one_die} - {*STAGES}:
            raise ValueError(f"a decoder needs clocks above 0, and its stack and one_die are one of {STAGES}")


@dataclass(frozen=True, kw_only=True)
class Suite:
    experiments: dict[str, list[str]]  # experiment -> its designs
    document: str | None = None  # where the tables go, from the root of the repository
    readme: str | None = None  # the page that quotes them
    library: str = "asap7"
    libraries: dict[str, str] = field(default_factory=dict)  # design -> its library, if that is another
    density: float = 0.75
    placed: dict[str, float] = field(default_factory=dict)  # design under placed/ -> the density of its 2D placement
    decoders: dict[str, DecoderPlan] = field(default_factory=dict)
    seeds: list[int] = field(default_factory=lambda: [0])
    hbt_costs: list[float] = field(default_factory=list)
    pitches: list[float] = field(default_factory=list)
    quoted: dict[str, dict[str, float]] = field(default_factory=dict)  # design under placed/ -> its finished 2D chip
    records: dict[str, list[int]] = field(default_factory=dict)  # case -> contest winner, best published
    #: Whether ORFS is at hand to finish the 2D chips. The command sets it, and then `quoted` is not used.
    has_orfs: bool = False

    def library_of(self, name: str) -> str:
        return self.libraries.get(original(name), self.library)


def load_suite(name: str) -> Suite:
    """A bundled suite, or a file."""
    path = Path(name) if Path(name).is_file() else SUITES / f"{name}.toml"
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8"))
        decoders = {Decoder.named(key).name: DecoderPlan(**plan) for key, plan in values.get("decoders", {}).items()}
        suite = replace(Suite(**values), decoders=decoders)
        if unplanned := {*suite.experiments.get("decoders", ())} - decoders.keys():
            raise ValueError(f"its table [decoders] lacks {min(unplanned)}")
    except (OSError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"cannot read the suite {name}: {error}") from None
    return suite


def original(name: str) -> str:
    """The design under whose name a suite gives this one's library and density."""
    return name.removesuffix(UNBUFFERED)
