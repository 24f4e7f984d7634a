"""The benchmark command with nothing but a checkout: its decoders, its plain checks, and results that it is handed."""

import json
import os
import random
import re
import shutil
from collections import Counter
from functools import reduce
from operator import xor
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from benchmarks import headline, tools
from benchmarks.__main__ import main
from benchmarks.designs.ldpc import Decoder
from benchmarks.measure import REPOSITORY
from benchmarks.runs import Run, Store
from or3d.errors import InputError

PLATFORM = """
export TECH_LEF = $(PLATFORM_DIR)/demo.lef
export LIB_FILES = $(PLATFORM_DIR)/demo.lib
export RCX_RULES = $(PLATFORM_DIR)/demo.rules
export DONT_USE_CELLS = *_X?
export TIEHI_CELL_AND_PORT = DEMO_TIEHI Y
export TIELO_CELL_AND_PORT = DEMO_TIELO Y
export PLACE_SITE = {site}
export IO_PLACER_H ?= M4
export IO_PLACER_V ?= M5
"""
DESIGN = """
export DESIGN_NAME = pwm
export DESIGN_NICKNAME = {name}
export VERILOG_FILES = $(DESIGN_HOME)/src/$(DESIGN_NICKNAME).v
"""
SUITE = """
library = "demo"
[decoders]
ldpc64 = { clocks = [400], one_die = "place" }
[experiments]
decoders = ["ldpc64"]
baseline = ["pwm", "broken"]
scale = ["sourceless"]
pitch = ["unknown"]
contest = ["2022_case1"]
chip = ["pwm"]
"""


def command(data, work, suite, *words):
    options = "--work", work, "--suite", suite, "--threads", 1, "--untimed"
    return CliRunner().invoke(main, list(map(str, (data, *options, *words))), catch_exceptions=False)


def table(work, name):
    return headline._rows((work / "tables.md").read_text(), name)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def tree(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def ran(demo, tmp_path_factory):
    """The command, run on a checkout that has the demo library as its platform."""
    root = tmp_path_factory.mktemp("benchmarks")
    flow = root / "orfs/flow"
    shutil.copytree(demo.folder, flow / "platforms/demo")
    site = re.search(r"SITE (\w+)", demo.lef.read_text())[1]
    (flow / "platforms/demo/config.mk").write_text(PLATFORM.format(site=site))
    shutil.copytree(demo.folder / "rtl", flow / "designs/src")
    (flow / "designs/src/broken.v").write_text("module pwm (")
    for name in ("pwm", "broken", "sourceless"):
        (flow / f"designs/demo/{name}_top").mkdir(parents=True)
        (flow / f"designs/demo/{name}_top/config.mk").write_text(DESIGN.format(name=name))
    (suite := root / "suite.toml").write_text(SUITE)
    before, result = tree(flow), command(flow.parent, root / "work", suite)
    assert tree(flow) == before
    runs = root / "work/runs"
    placed, estimate, one_die = (runs / f"ldpc64.{kind}/result" for kind in ("chip", "estimate", "chip-one-die"))
    folders = {"placed": placed, "estimate": estimate, "one_die": one_die}
    return SimpleNamespace(flow=flow, work=root / "work", suite=suite, result=result, **folders)


@pytest.mark.slow
def test_a_checkout_is_enough_and_the_command_says_what_is_not(ran):
    said = ran.result.output
    needs = dict(re.findall(r"the table of (\w+) needs more than an ORFS checkout: (\S+)", said))
    assert needs == {
        "scale": "designs/src/sourceless.v,",
        "pitch": "designs/demo/unknown,",
        "contest": "the",
        "chip": "--scorers,",
    }
    assert "broken cannot be prepared" in said and "syntax error" in said
    assert ran.result.exit_code == 1 and "failed" not in said, said
    pwm, broken = table(ran.work, "baseline")
    assert pwm["HBTs"] == str(metrics(ran.work / "runs/pwm.place/result")["hbts"]) and broken["HBTs"] == "not run"
    assert "given as files" not in (ran.work / "tables.md").read_text()
    again = command(ran.flow, ran.work, ran.suite, "decoders")
    assert again.exit_code == 0 and again.output.startswith("0 runs are due")


@pytest.mark.slow
def test_an_estimates_silicon_is_checked_and_its_timing_is_marked_as_unchecked(ran):
    cells = {row["figure"]: (row["one die"], row["stack"]) for row in table(ran.work, "decoders")}
    own, (_, _, width, height) = metrics(ran.estimate)["finish"]["3d"], metrics(ran.one_die)["outline"]
    assert cells["silicon, µm²"] == (f"{width * height:,.0f}", f"{own['silicon_um2']:,.0f}")
    assert cells["period, ps"] == ("–", f"{own['period_ps']:,.1f}\\*")
    assert own["period_ps"] + own["worst_slack_ps"] == pytest.approx(400, abs=0.1)


@pytest.mark.slow
def test_earlier_folders_give_the_same_table_and_are_left_alone(ran, tmp_path):
    before = tree(ran.work)
    taking = "--take", ran.estimate, "--take", ran.one_die, "--made-at", "abc"
    assert command(ran.flow, tmp_path, ran.suite, "decoders", *taking).output.count("0 runs are due") == 1
    assert table(tmp_path, "decoders") == table(ran.work, "decoders") and tree(ran.work) == before
    assert re.search("At commit abc, .* given as files, .*: ldpc64", (tmp_path / "tables.md").read_text())
    assert "has been run here already" in command(ran.flow, ran.work, ran.suite, "decoders", *taking).output


def changed(source, target, change):
    shutil.copytree(source, target)
    change(values := metrics(target))
    (target / "metrics.json").write_text(json.dumps(values))
    return target


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda found, _: found["settings"].update(utilization=0.3), "made with --utilization 0.3"),
        (lambda found, _: found["settings"].update(seed=7), "ldpc64.chip-one-die.seed-7, which no table"),
        (lambda found, _: found["settings"].update(one_die=False), "are both the run ldpc64.chip"),
        (lambda found, other: found.update(input=str(other)), "differ in their design file"),
        (lambda found, other: found.update(input=f"{other}.gz"), "is gone"),
    ],
)
@pytest.mark.slow
def test_a_folder_that_is_not_the_suites_run_is_refused_and_nothing_is_taken(ran, tmp_path, change, reason):
    (other := tmp_path / "ldpc64.v").write_text("another netlist")
    folder = changed(ran.one_die, tmp_path / "one", lambda found: change(found, other))
    result = command(ran.flow, tmp_path / "work", ran.suite, "--take", ran.placed, "--take", folder, "--made-at", "a")
    assert result.exit_code == 2 and reason in result.output and not (tmp_path / "work/runs").exists()


@pytest.mark.parametrize("wrong", [None, "worst_slack_ps", "hold_slack_ps", "power_mw", "routed_length_um", "hbts"])
def test_a_finished_figure_counts_only_if_plain_opensta_finds_it_too(tutorial, tmp_path, wrong):
    def as_the_suites(found):
        found["settings"].update(utilization=0.7, density=0.75)
        found["finish"]["placed"] = str(tmp_path / "gone")
        if wrong:
            found["finish"]["3d"][wrong] += 2 if wrong != "power_mw" else 0.001

    folder = changed(tutorial.folder / "finished", tmp_path / "finished", as_the_suites)
    (tmp_path / "suite.toml").write_text('[experiments]\nfinished = ["pwm"]')
    result = command(tmp_path, tmp_path, tmp_path / "suite.toml", "--tables", "--take", folder, "--made-at", "abc")
    period, own = table(tmp_path, "finished")[0], metrics(folder)["finish"]
    if wrong:
        assert result.exit_code == 1 and period["stack"] == "failed"
        assert f"finds that {wrong.replace('_length', '')} is" in result.output
    else:
        assert result.exit_code == 0, result.output
        assert float(period["stack"]) == pytest.approx(own["3d"]["period_ps"], abs=0.1)
        # The two flat designs have no joined files.
        assert [period["2D flow"], period["one die"]] == [
            f"{own[key]['period_ps']:.1f}\\*" for key in ("2d", "one_die")
        ]


@pytest.mark.parametrize("name", ["ldpc64", "ldpc2048_wide"])
def test_the_code_is_regular(name):
    decoder = Decoder.named(name)
    checks = decoder.checks()
    assert {len(set(check)) for check in checks} == {32}
    assert Counter(bit for check in checks for bit in check) == dict.fromkeys(range(decoder.bits), 6)


@pytest.mark.parametrize("name", ["ldpc", "ldpc32", "ldpc100", "ldpc64_narrow"])
def test_a_decoder_of_another_size_is_refused(name):
    with pytest.raises(InputError, match="is no decoder"):
        Decoder.named(name)


def codeword(decoder, draw):
    """A random word that passes every check, by Gaussian elimination."""
    columns = [0] * decoder.bits
    for index, check in enumerate(decoder.checks()):
        for bit in check:
            columns[bit] |= 1 << index
    pivots, basis = {}, []
    for bit, column in enumerate(columns):
        word = 1 << bit
        while column and (pivot := pivots.get(column.bit_length())):
            column, word = column ^ pivot[0], word ^ pivot[1]
        if column:
            pivots[column.bit_length()] = column, word
        else:
            basis.append(word)
    return reduce(xor, (word for word in basis if draw.random() < 0.5))


def simulated(decoder, reading, word, cycles, folder):
    """By Yosys: `done` and the word that is shifted out, after `word` is shifted in and decoded for some cycles."""
    width, shifts = decoder.port_bits, decoder.bits // decoder.port_bits
    (folder / "bench.v").write_text(f"""
        module bench (input clk, output reg was_done = 0, output reg [{decoder.bits - 1}:0] got = 0);
          reg [15:0] step = 0;
          reg [{decoder.bits - 1}:0] word = {decoder.bits}'h{word:x};
          wire [{width - 1}:0] out;
          wire done;
          {decoder.name} decoder (.clk(clk), .load(step < {shifts} || step >= {shifts + cycles}),
            .in(word[{width - 1}:0]), .out(out), .done(done));
          always @(posedge clk) begin
            step <= step + 1;
            word <= word >> {width};
            if (step == {shifts + cycles}) was_done <= done;
            if (step < {2 * shifts + cycles}) got <= {{out, got}} >> {width};
          end
        endmodule""")
    steps = "read_verilog bench.v", "hierarchy -top bench", "proc", "flatten", "opt_clean"
    run = f"sim -clock clk -zinit -n {2 * shifts + cycles + 1} -w", "dump w:got w:was_done"
    log = tools.yosys([*reading, *steps, *run], folder / "sim.ys")
    found = {name: bits for bits, name in re.findall(r"init \d+'([01]+)\n(?:\s*attribute.*\n)*\s*wire .*\\(\w+)", log)}
    return found["was_done"] == "1", int(found["got"], 2)


@pytest.mark.parametrize("name", ["ldpc1024", "ldpc1024_wide"])
def test_the_decoder_corrects_three_wrong_bits_and_knows_when_it_has_not(name, tmp_path):
    decoder, draw = Decoder.named(name), random.Random(name)
    (tmp_path / "rtl.v").write_text(decoder.verilog())
    sent = codeword(decoder, draw)
    received = reduce(xor, (1 << bit for bit in draw.sample(range(decoder.bits), 3)), sent)
    assert sent and simulated(decoder, ["read_verilog rtl.v"], received, 4, tmp_path) == (True, sent)
    if name == "ldpc1024_wide":
        assert not simulated(decoder, ["read_verilog rtl.v"], draw.getrandbits(decoder.bits), 4, tmp_path)[0]


@pytest.mark.slow
def test_the_mapped_decoder_flips_the_bits_of_which_most_checks_fail(ran, demo, tmp_path):
    decoder, draw = Decoder.named("ldpc64"), random.Random(1)
    received = word = draw.getrandbits(64)
    for _ in range(3):
        failing = Counter(
            bit for check in decoder.checks() if sum(word >> each & 1 for each in check) % 2 for bit in check
        )
        word ^= sum(1 << bit for bit, count in failing.items() if count >= 4)
    netlist = ran.work / "designs/decoders/ldpc64/ldpc64.v"
    # Yosys cannot model the library's last cell, which is the SRAM.
    (tmp_path / "gates.lib").write_text(re.sub(r"(?s)cell *\(\W?DEMO_SRAM.*", "}", demo.lib.read_text()))
    reading = "read_liberty -ignore_miss_func gates.lib", f'read_verilog "{netlist}"'
    assert received != word == simulated(decoder, reading, received, 3, tmp_path)[1]


def test_the_readme_quotes_the_benchmark_page():
    readme, page = ((REPOSITORY / name).read_text(encoding="utf-8") for name in ("README.md", "docs/benchmarks.md"))
    parts = headline.parts(page)
    assert all(part.count("\n") > 5 for part in parts.values())
    for name, quoted in re.findall(r"(?s)<!-- begin (\w+) -->\n(.*?)\n<!-- end", readme):
        assert quoted == parts[name], "run `python -m benchmarks . --tables`"


def test_the_headline_has_a_line_for_each_clock_with_its_marks(tmp_path):
    for kind, silicon, period in (("-one-die", 200, 900), ("", 120, 690)):
        results = {f"chip{kind}": {}, f"estimate{kind}": {"finish": {"3d": {"period_ps": period}}}}
        for own, result in results.items():
            Store(tmp_path).folder(run := Run("ldpc64", own)).mkdir(parents=True)
            plain = {"silicon_um2": silicon}
            Store(tmp_path).save(run, {"commit": "a", "machine": "b", "result": result, "plain": plain})
    (tmp_path / "suite.toml").write_text('[decoders]\nldpc64 = {clocks = [700]}\n[experiments]\ndecoders = ["ldpc64"]')
    (readme := tmp_path / "README.md").write_text("Before.\n<!-- begin headline -->\n<!-- end headline -->\nAfter.\n")
    command(tmp_path, tmp_path, tmp_path / "suite.toml", "--tables", "--readme", readme)
    line = "| ldpc64 at 700 ps, which one meets | estimated | 0.60 | 0.77\\* | – | – |"
    assert readme.read_text().startswith("Before.") and readme.read_text().endswith(
        f"{line}\n\n<!-- end headline -->\nAfter.\n"
    )


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("FLOW_HOME"), reason="needs FLOW_HOME, the flow folder of ORFS")
def test_the_small_suite_runs_on_a_real_checkout(tmp_path):
    result = command(os.environ["FLOW_HOME"], tmp_path, "small")
    assert result.exit_code == 0 and "needs more" not in result.output, result.output
    assert all(float(cell) for cell in list(table(tmp_path, "cores")[0].values())[2:])
