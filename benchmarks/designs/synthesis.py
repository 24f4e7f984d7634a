"""Map RTL to a library's cells with Yosys: flat, and with no buffer trees. The settings have ORFS's names."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from benchmarks import tools
from or3d.formats.text import read_text

#: By the name of a variable of ORFS's, its words.
Variables = Mapping[str, list[str]]


def synthesise(variables: Variables, target: Path) -> None:
    """Write the netlist `target`, which appears only when whole. The script and the log stay beside it."""

    def words(name: str, form: str = "{}") -> str:
        return " ".join(map(form.format, variables.get(name, [])))

    def if_set(name: str, command: str) -> list[str]:
        return [command.format(words(name))] if words(name) else []

    folder, top = target.parent, words("DESIGN_NAME")
    (folder / "lib").mkdir(parents=True, exist_ok=True)
    libs = [f"lib/{index}.lib" for index in range(len(variables["LIB_FILES"]))]
    for source, copy in zip(variables["LIB_FILES"], libs, strict=True):
        (folder / copy).write_text(read_text(Path(source)))  # ABC cannot read a gzipped file
    cells = " ".join([*(f"-liberty {lib}" for lib in libs), words("DONT_USE_CELLS", "-dont_use {}")])
    sources = (
        f"-D SYNTHESIS {words('VERILOG_DEFINES')} {words('VERILOG_INCLUDE_DIRS', '-I{}')} {words('VERILOG_FILES')}"
    )
    parameters = variables.get("VERILOG_TOP_PARAMS", [])
    pairs = list(zip(parameters[::2], parameters[1::2], strict=True))
    if words("SYNTH_HDL_FRONTEND") == "slang":
        given = " ".join(f"-G {name}={value}" for name, value in pairs)
        reading = [f"read_slang --compat=vcs --ignore-assertions --top {top} {given} {sources}", "setattr -unset init"]
    else:
        reading = [f"read_verilog -defer -sv {sources}", *(f"chparam -set {n} {v} {top}" for n, v in pairs)]
    commands = [
        *(f"read_liberty -lib -ignore_miss_func -overwrite {lib}" for lib in libs),
        *reading,
        *if_set("CLKGATE_MAP_FILE", "read_verilog -defer {}"),
        f"synth -flatten -noabc -top {top}",
        "chformal -remove",
        "delete t:$print",
        *if_set("LATCH_MAP_FILE", "techmap -map {}"),
        f"dfflibmap {cells}",
        "setundef -zero",
        f"abc {cells}",
        "splitnets",
        "opt_clean -purge",
        *if_set("TIEHI_CELL_AND_PORT", "hilomap -singleton -hicell {}"),
        *if_set("TIELO_CELL_AND_PORT", "hilomap -singleton -locell {}"),
        *if_set("MIN_BUF_CELL_AND_PORTS", "insbuf -buf {}"),
        "check -assert -mapped",
        "write_verilog -noattr -noexpr -nohex -nodec draft.v",
    ]
    tools.yosys(commands, folder / "synthesis.ys")
    draft = folder / "draft.v"
    draft.write_text(draft.read_text().replace(" signed ", " "))  # OpenROAD's reader does not know the word
    shutil.rmtree(folder / "lib")
    draft.replace(target)
