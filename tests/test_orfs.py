"""flow_scripts/ on a real, unmodified ORFS checkout, from the uart netlist. Takes minutes; runs if FLOW_HOME is set."""

import gzip
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from or3d.run import job
from or3d.runtime import paths

pytestmark = pytest.mark.skipif(not os.environ.get("FLOW_HOME"), reason="needs FLOW_HOME, the flow folder of ORFS")

#: or3d makes each die's tap cells anew, so the scorer must not look for the input's.
INPUT_AS_DEF = """
read_db results/asap7/uart/base/3_place.odb
foreach inst [[ord::get_db_block] getInsts] {
  if { [string match TAPCELL* [[$inst getMaster] getName]] } { odb::dbInst_destroy $inst }
}
write_def input.def
"""


def test_uart_runs_through_finish_3d_and_only_what_is_stale_runs_again(shared, launcher, score_def, tmp_path):
    flow = Path(os.environ["FLOW_HOME"]).resolve()
    results, logs, reports = (tmp_path / kind / "asap7/uart/base" for kind in ("results", "logs", "reports"))
    results.mkdir(parents=True)
    (results / "1_2_yosys.v").write_bytes(gzip.decompress((shared / "data/designs/uart/uart.v.gz").read_bytes()))
    shutil.copy(flow / "designs/asap7/uart/constraint.sdc", results / "1_synth.sdc")
    config = tmp_path / "config.mk"
    ours = "export PLACE_DENSITY_LB_ADDON = 0.5\nexport MACRO_PLACE_HALO = 1 2.5\nD2D_EFFORT = fast\n"
    ours += "export HOLD_SLACK_MARGIN = 2\nexport CTS_CLUSTER_SIZE = 7\n"
    config.write_text(f"include {flow}/designs/asap7/uart/config.mk\n{ours}")

    def make(*words, status=0, **variables):
        synthesised = "--old-file=results/asap7/uart/base/1_2_yosys.v"
        command = ["make", "-f", paths.bundled("flow_scripts", "Makefile"), f"FLOW_HOME={flow}", synthesised]
        command += [f"DESIGN_CONFIG={config}", *words]
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True)
        said = (done.stdout + done.stderr).decode()
        assert done.returncode == status, said[-3000:]
        return said

    def times():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*") if path.is_file()}

    make("place_3d")
    placed = results / "3_place_3d"
    metrics = json.loads((placed / "metrics.json").read_text())
    assert job.check(placed).violations == []
    # Buffers have been added since ORFS derived its density, so deriving it again would give another.
    (density,) = re.findall(r"Placement density is ([\d.]+)", (logs / "3_3_place_gp.log").read_text())
    assert [metrics["settings"][name] for name in ("effort", "density", "macro_halo")] == ["fast", float(density), 2.5]
    assert json.loads((logs / "3_place_3d.json").read_text())["place3d__d2d__hbts"] == metrics["hbts"]
    assert "HPWL" in (logs / "3_place_3d.log").read_text()
    assert (reports / "3_place_3d.html").is_file()

    (tmp_path / "input.tcl").write_text(INPUT_AS_DEF)
    subprocess.run([os.environ.get("OPENROAD_EXE", launcher), "-exit", "input.tcl"], cwd=tmp_path, check=True)
    lefs = [flow / "platforms/asap7/lef" / f"asap7{name}.lef" for name in ("_tech_1x_201209", "sc7p5t_28_R_1x_220121a")]
    found = score_def(lefs, tmp_path / "input.def", placed)
    assert found["legal"], found
    assert found["hpwl_um"] == pytest.approx(metrics["hpwl"], rel=0.01)

    before = times()
    assert "Nothing to be done" in make("place_3d")
    assert times() == before
    make("--question", "place_3d", "NUM_CORES=1")
    stale = make("--dry-run", "place_3d", "D2D_SEED=1")
    assert "flow.sh 3_place_3d" in stale
    assert "do-3_" not in stale
    make("--question", "place_3d", "MACRO_PLACE_HALO=3 3", status=1)

    make("finish_3d")
    finished = json.loads((results / "6_finish_3d/metrics.json").read_text())
    assert (finished["legal"], finished["finish"]["3d"]["violations"]) == (True, 0)
    assert "-hold_margin 2\n" in (logs / "6_finish_3d.log").read_text()
    (not_obeyed,) = (warning for warning in finished["warnings"] if "does not obey" in warning)
    assert "CTS_CLUSTER_SIZE=7" in not_obeyed and "PDN_TCL" not in not_obeyed
    assert json.loads((logs / "6_finish_3d.json").read_text())["finish3d__d2d__period_ps"] > 0
    before = times()
    assert "Nothing to be done" in make("finish_3d")
    assert times() == before
    for size in range(0, 120, 6):  # how make 4.3 reads a file depends on the state of its heap
        make("--question", "finish_3d", **{f"PADDING_{index}": "x" * 20 for index in range(size)})
    stale = make("--dry-run", "finish_3d", "FINISH_3D_COMPARE_2D=1")
    assert "flow.sh 6_finish_3d" in stale
    assert "3_place_3d " not in stale

    assert "D2D_DENSTY is not a setting" in make("partition_3d", "D2D_DENSTY=0.7", status=2)
    make("partition_3d", "D2D_INPUT=2_floorplan.odb", "D2D_DENSITY=0.9")
    assert json.loads((results / "3_partition_3d/metrics.json").read_text())["density"] == 0.9
    assert job.check(results / "3_partition_3d").violations == []

    make("clean_3d")
    assert list(tmp_path.rglob("*_3d*")) == []
    assert (results / "3_place.odb").is_file()
