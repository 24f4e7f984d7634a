"""The designs of an ORFS checkout. Nothing is written there.

Yosys maps a design's RTL. For wirelength alone, the netlist gets a plain floorplan. For timing, ORFS's own makefile
takes it as far as its buffered 2D placement, and for the comparison with ORFS to its end.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmarks import tools
from benchmarks.designs.data import COPIES, Data
from benchmarks.designs.synthesis import Variables, synthesise
from benchmarks.suite import original
from or3d.errors import InputError

#: The commit whose scripts run on the OpenROAD that or3d installs.
COMMIT = "4daf733"
#: ASAP7's default is its fast corner. or3d's figures are of typical ones.
CORNER = "CORNER=TC"
#: Of a floorplan for wirelength alone: the cells' share of the core in percent, and the margin round it in µm.
UTILIZATION, MARGIN = 70, 1
#: The variables that name files.
FILES = "TECH_LEF", "SC_LEF", "ADDITIONAL_LEFS", "LIB_FILES", "RCX_RULES", "VERILOG_FILES", "SDC_FILE"
#: Reads the configuration in ORFS's order, and prints every variable.
_PRINTING = """
DESIGN_HOME := $(FLOW_HOME)/designs
PLATFORM_DIR = $(FLOW_HOME)/platforms/$(PLATFORM)
DESIGN_DIR := $(dir $(DESIGN_CONFIG))
include $(DESIGN_CONFIG)
DESIGN_NICKNAME ?= $(DESIGN_NAME)
include $(PLATFORM_DIR)/config.mk
$(foreach v,$(.VARIABLES),$(if $(filter file,$(origin $v)),$(info $v $(strip $($v)))))
nothing: ;
"""


def flow_folder(folder: Path) -> Path | None:
    """ORFS's `flow`, if this is a checkout or that folder itself."""
    return next((each for each in (folder / "flow", folder) if any(each.glob("platforms/*/config.mk"))), None)


@dataclass(frozen=True)
class Checkout(Data):
    """Its `folder` is ORFS's `flow`."""

    def lacks(self, name: str) -> str | None:
        """What the checkout would need, to give this design."""
        library = self.suite.library_of(name)
        if not (self.folder / "platforms" / library / "config.mk").is_file():
            return f"platforms/{library}"
        if name not in self.suite.decoders and not self._config(name):
            return f"designs/{library}/{_source(name)}"
        files = (Path(word) for key in FILES for word in self._variables(name).get(key, []))
        return next((os.path.relpath(path, self.folder) for path in files if not path.is_file()), None)

    def density(self, name: str) -> float:
        log = next(self._placed(original(name))[0].parent.glob("orfs/logs/*/*/base/3_3_place_gp.log"))
        return float(re.findall(r"(?m)^global_placement.* -density ([\d.]+)", log.read_text(errors="replace"))[-1])

    def is_own(self, design: Path) -> bool:
        return design.is_relative_to(self.made)

    def lefs(self, name: str) -> list[Path]:
        return self._paths(name, "TECH_LEF", "SC_LEF", "ADDITIONAL_LEFS")

    def libs(self, name: str) -> list[Path]:
        return self._paths(name, "LIB_FILES")

    def rcx_rules(self, name: str) -> Path:
        return self._paths(name, "RCX_RULES")[0]

    def stock_flow(self, name: str, folder: Path, threads: int) -> list[object]:
        """What follows `python -m`, to run ORFS from the netlist to its end in `folder`."""
        return [__name__, self.folder, self._config(name), self._netlist(name), self._program, folder, threads]

    @property
    def _program(self) -> Path:
        return tools.openroad_program(self.made.parent)

    def _paths(self, name: str, *keys: str) -> list[Path]:
        return list(dict.fromkeys(Path(word) for key in keys for word in self._variables(name).get(key, [])))

    def _config(self, name: str) -> Path | None:
        """By the name of the design's folder, or else by its DESIGN_NICKNAME."""
        designs = self.folder / "designs" / self.suite.library_of(name)
        if (path := designs / _source(name) / "config.mk").is_file():
            return path
        nickname = re.compile(rf"(?m)DESIGN_NICKNAME\s*\??=\s*{re.escape(_source(name))}\s*$")
        return next((each for each in sorted(designs.glob("*/config.mk")) if nickname.search(each.read_text())), None)

    def _variables(self, name: str) -> Variables:
        config = None if name in self.suite.decoders else self._config(name)
        return _read_variables(self.folder, self.suite.library_of(name), config)

    def _netlist(self, name: str) -> Path:
        if not (netlist := self.made / self.suite.library_of(name) / name / f"{name}.v").exists():
            self.say(f"{name}: mapping it with Yosys")
            synthesise(self._variables(name), netlist)
        return netlist

    def _floorplan(self, name: str) -> Path | None:
        if name != _source(name):
            return None
        netlist, variables = self._netlist(name), self._variables(name)
        if not (path := netlist.parent / "floorplan" / f"{name}.def").exists():
            path.parent.mkdir(exist_ok=True)
            usual = self.folder.glob(f"platforms/{self.suite.library_of(name)}/make_tracks.tcl")
            values = {"lefs": self.lefs(name), "netlist": netlist, "percent": UTILIZATION, "margin": MARGIN}
            values |= {"tracks": next(iter(self._paths(name, "MAKE_TRACKS") or usual), ""), "target": "draft.def"}
            names = {"top": "DESIGN_NAME", "site": "PLACE_SITE", "horizontal": "IO_PLACER_H", "vertical": "IO_PLACER_V"}
            values |= {key: " ".join(variables.get(theirs, [])) for key, theirs in names.items()}
            tools.openroad(self._program, Path(__file__).with_name("floorplan.tcl"), values, path.parent)
            path.with_name("draft.def").replace(path)
        return path

    def _placed(self, name: str) -> tuple[Path, Path]:
        netlist = self._netlist(name)
        path, sdc = (netlist.parent / "placed" / f"{name}{suffix}" for suffix in (".def", ".sdc"))
        if not path.exists():
            self.say(f"{name}: placing it with ORFS")
            config = self._config(name)
            assert config
            results = _make(self.folder, config, netlist, self._program, path.parent / "orfs", 1, "3_place.odb")
            shutil.copyfile(results / "2_floorplan.sdc", sdc)
            values = {"database": results / "3_place.odb", "target": "draft.def"}
            tools.openroad(self._program, Path(__file__).with_name("to_def.tcl"), values, path.parent)
            path.with_name("draft.def").replace(path)
        return path, sdc


def _source(name: str) -> str:
    """The design of ORFS's that this one is made from."""
    return copies[1] if (copies := COPIES.fullmatch(name)) else original(name)


@cache
def _read_variables(flow: Path, platform: str, config: Path | None) -> Variables:
    """Those of the platform, and of the design if there is one."""
    words = f"FLOW_HOME={flow}", f"PLATFORM={platform}", f"DESIGN_CONFIG={config or ''}", CORNER
    command = ["make", "--silent", "--no-builtin-rules", "--file=-", *words, "nothing"]
    # A variable in the environment would take the place of a default of ORFS's.
    environment = {"PATH": os.environ.get("PATH", os.defpath)}
    done = subprocess.run(command, input=_PRINTING, capture_output=True, text=True, cwd=flow, env=environment)
    if done.returncode:
        raise InputError(f"make cannot read {config or flow / 'platforms' / platform}: {done.stderr.strip()}")
    return {name: words for name, *words in filter(None, map(str.split, done.stdout.splitlines()))}


def _make(flow: Path, config: Path, netlist: Path, program: Path, work: Path, threads: int, goal: str) -> Path:
    """Run ORFS's makefile from the netlist to the file `goal`, in the folder `work`. Returns the folder of results."""
    if not (flow / "Makefile").is_file():
        raise tools.ToolError(f"{flow} has no Makefile")
    # That is the first command of ORFS's that the wheel is known to lack.
    is_newer = any("all_pins_placed" in script.read_text() for script in flow.glob("scripts/*.tcl"))
    if is_newer and not os.environ.get("OPENROAD_EXE"):
        raise tools.ToolError(f"this ORFS is too new for or3d's OpenROAD: check out {COMMIT}, or set OPENROAD_EXE")
    variables = _read_variables(flow, config.parents[1].name, config)
    results = work / "results" / config.parents[1].name / variables["DESIGN_NICKNAME"][0] / "base"
    shutil.rmtree(work, ignore_errors=True)
    results.mkdir(parents=True)
    shutil.copyfile(netlist, results / "1_2_yosys.v")
    shutil.copyfile(variables["SDC_FILE"][0], results / "1_synth.sdc")
    settings = f"DESIGN_CONFIG={config}", f"WORK_HOME={work}", f"OPENROAD_EXE={program}", f"NUM_CORES={threads}"
    # ORFS's check of equivalence after each repair needs eqy, which or3d does not install.
    options = f"--directory={flow}", f"--old-file={results / '1_2_yosys.v'}", CORNER, "EQUIVALENCE_CHECK=0"
    tools.run(["make", *options, *settings, results / goal], work / "make.log")
    return results


def _stock_flow(flow: Path, config: Path, netlist: Path, program: Path, folder: Path, threads: int) -> None:
    """Leave ORFS's finished chip in `folder`, with the names that its files have in a result of or3d's."""
    results = _make(flow, config, netlist, program, folder / "orfs", threads, "6_final.def")
    for name in ("joined.v", "joined.spef", "bottom.odb", "bottom.def"):
        shutil.copyfile(results / f"6_final{Path(name).suffix}", folder / name)
    routing = json.loads(next(folder.glob("orfs/logs/*/*/base/5_2_route.json")).read_bytes())
    faults = routing["detailedroute__route__drc_errors"] + routing.get("detailedroute__antenna__violating__nets", 0)
    top = _read_variables(flow, config.parents[1].name, config)["DESIGN_NAME"][0]
    (folder / "found.json").write_text(json.dumps({"design": top, "faults": faults}))


if __name__ == "__main__":
    try:
        _stock_flow(*map(Path, sys.argv[1:-1]), threads=int(sys.argv[-1]))  # type: ignore[misc,arg-type]
    except tools.ToolError as error:
        sys.exit(f"error: {error}")
