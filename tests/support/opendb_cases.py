"""Small LEF and DEF texts on the demo library, and a short way through the flow. Lengths in DEFs are nm."""

from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

from or3d.design.fold.steps.choices import Choices
from or3d.design.fold.steps.folding import fold_design
from or3d.design.opendb import files, read
from or3d.design.opendb.extract import extract
from or3d.errors import InputError
from or3d.model.check import violations
from or3d.model.stage.journal import Journal
from or3d.run.fitting import Fitting
from or3d.run.source import OpenDbSource
from or3d.runtime import engine, paths
from or3d.runtime.child import Child
from or3d.settings import Settings
from or3d.signoff.verify.result import verify

DEMO_LEF = paths.bundled("examples", "demo", "demo.lef")
SITE, ROW, MARGIN = 54, 270, 1080


def master(name, width, height, kind="CORE", site="asap7sc7p5t", pins=("A", "Y"), symmetry="X Y", origin=0.0):
    """A LEF macro, in µm, whose last pin is its output."""
    layer = "M1" if kind.startswith("CORE") else "M4"
    lines = [f"MACRO {name}", f"CLASS {kind} ;", f"ORIGIN {origin} {origin} ;", f"SIZE {width} BY {height} ;"]
    lines += [f"SYMMETRY {symmetry} ;"] + [f"SITE {site} ;"] * kind.startswith("CORE")
    for k, pin in enumerate(pins):
        x, y = 0.018 + 0.054 * k - origin, 0.036 - origin
        lines += [f"PIN {pin}", f"DIRECTION {'OUTPUT' if pin == pins[-1] else 'INPUT'} ;", "PORT", f"LAYER {layer} ;"]
        lines += [f"RECT {x:.3f} {y:.3f} {x + 0.018:.3f} {y + 0.1:.3f} ;", "END", f"END {pin}"]
    return "\n".join([*lines, f"END {name}", ""])


def site(name, width, height):
    return f"SITE {name}\nCLASS CORE ;\nSIZE {width} BY {height} ;\nEND {name}\n"


def lef(path, *parts):
    path.write_text('VERSION 5.8 ;\nBUSBITCHARS "[]" ;\n' + "".join(parts) + "END LIBRARY\n")
    return path


def extra_lef(folder):
    """Macros, a double-height cell, and a cell whose origin is not its corner."""
    return lef(
        folder / "extra.lef",
        site("double", 0.054, 0.54),
        master("RAM", 1.5, 2.0, "BLOCK", symmetry="X Y R90"),
        master("TALL", 0.324, 0.54, site="double"),
        master("SHIFTED", 0.216, 0.27, origin=0.05),
        master("IOPAD", 0.5, 0.5, "PAD INOUT"),
        master("BALL", 0.5, 0.5, "COVER BUMP"),
        master("ODD", 0.216, 0.3),
    )


@dataclass
class Def:
    rows: int = 12
    sites: int = 60
    origin: tuple = (0, 0)
    components: list = field(default_factory=list)
    pins: list = field(default_factory=list)
    nets: dict = field(default_factory=dict)
    more: str = ""

    @property
    def outline(self):
        x, y = self.origin
        return x, y, x + 2 * MARGIN + self.sites * SITE, y + 2 * MARGIN + self.rows * ROW

    def fixed(self, column, row):
        x, y = self.origin[0] + MARGIN + column * SITE, self.origin[1] + MARGIN + row * ROW
        return f"+ FIXED ( {x} {y} ) {'FS' if row % 2 else 'N'}"

    def chain(self, masters, prefix="u", suffix=""):
        """Instances in series, each `Y` driving the next `A`."""
        for k, name in enumerate(masters):
            self.components.append(f"{prefix}{k}{suffix} {name}")
            self.connect(f"{prefix}_n{k}{suffix}", f"{prefix}{k}{suffix} A")
            self.connect(f"{prefix}_n{k + 1}{suffix}", f"{prefix}{k}{suffix} Y")
        return self

    def connect(self, net, *pins):
        self.nets.setdefault(net, []).extend(f"( {pin} )" for pin in pins)
        return self

    def port(self, name, net, *places, direction="INPUT", layer="M4"):
        shapes = (f" + PORT + LAYER {layer} ( -42 -12 ) ( 42 12 ) + PLACED ( {x} {y} ) N" for x, y in places)
        self.pins.append(f"{name} + NET {net} + DIRECTION {direction} + USE SIGNAL{''.join(shapes)}")
        return self.connect(net, f"PIN {name}")

    def text(self):
        x0, y0, x1, y1 = self.outline
        lines = ["VERSION 5.8 ;", 'DIVIDERCHAR "/" ;', 'BUSBITCHARS "[]" ;', "DESIGN small ;"]
        lines += ["UNITS DISTANCE MICRONS 1000 ;", f"DIEAREA ( {x0} {y0} ) ( {x1} {y1} ) ;"]
        for k in range(self.rows):
            where = f"{x0 + MARGIN} {y0 + MARGIN + k * ROW} {'FS' if k % 2 else 'N'}"
            lines.append(f"ROW r{k} asap7sc7p5t {where} DO {self.sites} BY 1 STEP {SITE} 0 ;")
        nets = [f"{name} {' '.join(pins)}" for name, pins in self.nets.items()]
        for section, items in (("COMPONENTS", self.components), ("PINS", self.pins), ("NETS", nets)):
            lines += [f"{section} {len(items)} ;", *(f"- {item} ;" for item in items), f"END {section}"]
        return "\n".join([*lines, self.more, "END DESIGN", ""])

    def write(self, folder, name="small.def"):
        (folder / name).write_text(self.text())
        return folder / name


def settings_for(*lefs, **options):
    return Settings(lef=(DEMO_LEF, *lefs), threads=1, effort="fast", **options)


def recording():
    """A journal, and the list of what it is told."""
    said = []
    return Journal(lambda event: said.append(event.text)), said


class Reader:
    """Each call has a child of its own. A fork comes with an empty design, which is quicker than making another."""

    def call(self, function, *arguments):
        with Child("reading", InputError) as child:
            return child.call(function, *arguments)

    def read(self, path, settings):
        return self.read_with_platform(path, settings)[:2]

    def read_with_platform(self, path, settings):
        with Child("reading", InputError) as child:
            try:
                return child.call(read.read, path, settings, doing=f"reading {path}")
            except InputError as error:
                raise InputError(files.explained(str(error), child.log(), path)) from None

    def fold(self, path, settings, grow=1.0):
        layout, library, platform = self.read_with_platform(path, settings)
        journal, said = recording()
        stack = fold_design(Choices(layout, library, [library, library], platform, settings, journal), grow)
        return SimpleNamespace(
            stack=stack,
            problem=stack.problem,
            said="\n".join([*layout.warnings, *said, *stack.warnings]),
            flat=layout,
            platform=platform,
        )


def layout_of(path):
    design = engine.new_design()
    files.read_odb(design, path)
    return extract(design.getBlock())


def placed(path, folder, settings):
    """Place a design and write it, and require every check to pass. Its `dies` are read back from the .odb files."""
    from or3d.placer import flow

    journal, said = recording()
    folder.mkdir(exist_ok=True)
    with OpenDbSource(path, settings, journal) as source:
        fitting = Fitting(source, settings)
        place = partial(flow.place, settings=settings, journal=journal)
        placement, problem = source.conform(fitting.solve(place, journal)), fitting.problem
        assert violations(problem, placement) == []
        assert source.write(placement, folder) == []
        verdict = verify(folder, source.hosts)
        assert verdict.violations == [], verdict.violations
        dies = [source.hosts[0].call(layout_of, folder / f"{side}.odb") for side in ("top", "bottom")]
    return SimpleNamespace(
        problem=problem, placement=placement, verdict=verdict, dies=dies, folder=folder, said="\n".join(said)
    )
