"""The benchmark command: what it plans, what it lets into a table, and the designs that it makes from others."""

import json
import re
import sys
import threading
from collections import Counter

import pytest
from click.testing import CliRunner
from small_cases import two_rings

from benchmarks.__main__ import main
from benchmarks.designs.data import Data
from benchmarks.designs.replicate import replicate
from benchmarks.measure import measure
from benchmarks.runs import Run, Store
from benchmarks.suite import load_suite
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child


@pytest.fixture
def bench(tmp_path):
    def run(*words):
        options = "--work", tmp_path / "work", "--document", tmp_path / "page.md", "--threads", 1
        return CliRunner().invoke(main, list(map(str, (tmp_path, *options, *words))), catch_exceptions=False)

    return run


def store(tmp_path, run, **record):
    Store(tmp_path / "work").folder(run).joinpath("result").mkdir(parents=True)
    usual = {"commit": "abc", "machine": "a machine", "alone": True, "threads": 2, "other_cores": 0, "peak_mb": 9}
    Store(tmp_path / "work").save(run, usual | {"seconds": 7.0, "result": {}} | record)


def rows(tmp_path, experiment):
    part = re.search(
        f"<!-- begin {experiment} -->(.*)<!-- end {experiment} -->", (tmp_path / "page.md").read_text(), re.S
    )
    return [line[2:-2].split(" | ") for line in part[1].splitlines() if line.startswith("|")]


def test_experiments_share_runs_and_filters_choose_among_them(bench, tmp_path):
    everything = bench("--list").output.splitlines()
    assert len(everything) == len({line.split()[0] for line in everything})
    default = Run("aes").name
    assert f"{default} (timed)" in everything and default in bench("ablation", "--list").output.splitlines()

    triton = Run("aes", partitioner="tritonpart")
    chosen = "partitioners", "--design=aes", "--partitioner=tritonpart", "--seed=0", "--list"
    assert bench(*chosen).output.split() == [triton.needs.name, triton.name]
    store(tmp_path, triton.needs)
    store(tmp_path, triton)
    assert bench(*chosen).output.split() == []
    assert bench(*chosen, "--redo").output.split() == [triton.name]
    assert bench("pitch", "--design=nothing").exit_code == 2
    assert bench("--run=bp_fe.finish", "--list").output.split() == ["bp_fe.chip", "bp_fe.finish"]


def test_a_suite_of_an_earlier_release_still_runs(bench, tmp_path):
    (tmp_path / "suite.toml").write_text('[experiments]\neffort = ["aes"]\ncontest = ["case"]')
    said = bench("--suite", tmp_path / "suite.toml", "--list").output
    assert "no longer has: effort" in said and said.endswith("case.place\n")


def test_tables_say_what_did_not_run_and_leave_the_prose_alone(bench, tmp_path):
    store(tmp_path, Run("aes"), result={"hpwl": 100.04}, scorer={"hpwl": 100, "hbts": 6}, other_cores=1)
    store(tmp_path, Run("ibex"), result={"hpwl": 110, "hbts": 5}, alone=False)
    store(tmp_path, Run("jpeg"), error="status 1")
    store(tmp_path, Run("aes", "2d"), scorer={"hpwl": 125})
    store(tmp_path, Run("aes", pitch=1.0), scorer={"hpwl": 115, "hbts": 3})
    (tmp_path / "page.md").write_text("Before.\n<!-- begin baseline -->\nstale\n<!-- end baseline -->\nAfter.\n")
    bench("--tables")
    page, found = (tmp_path / "page.md").read_text(), rows(tmp_path, "baseline")
    assert page.startswith("Before.\n<!-- begin baseline -->\n|") and "<!-- end baseline -->\nAfter.\n" in page
    assert [row[:4] for row in found[2:]] == [
        ["aes", "125", "100", "6"],
        ["ibex", "not run", "110\\*", "5\\*"],
        ["jpeg", "not run", "failed", "failed"],
    ]
    assert [row[6] for row in found[2:]] == ["7.0†", "not timed", "failed"]
    assert [f"`{Run('aes').partitioner}` / 2D", "0.800", *["not run"] * 2] in rows(tmp_path, "partitioners")
    assert "images/pitch-hpwl.svg" in page and (tmp_path / "images/pitch-hpwl.svg").is_file()
    bench("--tables")
    assert (tmp_path / "page.md").read_text() == page
    # A run that shared the machine or was disturbed is made again for its time, as is one that failed.
    due = bench("baseline", "--kind=place", "--list").output.splitlines()
    assert due == [f"{design}.place (timed)" for design in ("aes", "ibex", "jpeg")]


def test_a_table_with_no_run_is_kept_and_a_new_one_names_its_commit(bench, tmp_path):
    for kind, period in (("given", 500), ("chip-one-die", 480), ("chip", 450)):
        store(tmp_path, Run("aes", kind), scorer={"period_ps": period})
    (tmp_path / "page.md").write_text(kept := "<!-- begin pitch -->\nearlier\n<!-- end pitch -->\n")
    bench("--tables")
    page = (tmp_path / "page.md").read_text()
    assert page.startswith(kept) and "At commit abc, on a machine.\n<!-- end chip -->" in page
    assert rows(tmp_path, "chip")[2] == ["aes", "period, ps", "500.0", "480.0", "450.0", "0.900", "0.938"]


def test_the_ablation_gives_lengths_and_hbts_over_those_of_the_whole_method(bench, tmp_path):
    for design, hpwl in (("aes", 121), ("ibex", 100)):
        store(tmp_path, Run(design), scorer={"hpwl": 100, "hbts": 10})
        store(tmp_path, Run(design, skip="local-balance"), scorer={"hpwl": hpwl, "hbts": 5})
    bench("ablation", "--tables")
    assert ["`expected-d2d --skip local-balance`", "1.210", "1.000", "1.100", "0.500"] in rows(tmp_path, "ablation")


def test_a_whole_table_is_replaced_only_by_a_whole_one(bench, tmp_path):
    (tmp_path / "suite.toml").write_text('[experiments]\ncontest = ["one", "two"]')
    words = "--suite", tmp_path / "suite.toml", "--tables"
    (tmp_path / "page.md").write_text(whole := "<!-- begin contest -->\n| earlier |\n<!-- end contest -->\n")
    store(tmp_path, Run("one"), scorer={"score": 1, "hbts": 0})
    assert "the table of contest is kept" in bench(*words).output
    assert (tmp_path / "page.md").read_text() == whole
    store(tmp_path, Run("two"), scorer={"score": 2, "hbts": 0})
    bench(*words)
    assert [row[:2] for row in rows(tmp_path, "contest")[2:]] == [["one", "1"], ["two", "2"]]


def test_a_finished_design_stands_beside_the_quoted_2d_chip_or_its_own(bench, tmp_path):
    store(tmp_path, Run("bp_fe", "chip"), cpu_seconds=60)
    store(tmp_path, Run("bp_fe", "finish"), cpu_seconds=600, scorer={"period_ps": 1707.03})
    store(tmp_path, Run("bp_fe", "chip-one-die"), cpu_seconds=60)
    store(tmp_path, Run("bp_fe", "finish-one-die"), cpu_seconds=1, resumed=True, scorer={"period_ps": 1800})
    store(tmp_path, Run("bp_fe_unbuffered", "finish"), scorer={"period_ps": 1724.1})
    store(tmp_path, Run("aes", "finish"), scorer={"period_ps": 600, "2d_period_ps": 750})
    bench("--tables")
    cores = [row[1:] for row in rows(tmp_path, "cores") if row[0] == "bp_fe"]
    assert cores[0] == ["period, ps", "1,896.7", "1,800.0", "1,707.0", "0.900", "0.948"]
    assert cores[-1][:4] == ["CPU minutes", "42.0", "not timed", "11.0"]
    assert ["aes", "period, ps", "750.0", "not run", "600.0", "0.800", "not run"] in rows(tmp_path, "finished")
    assert rows(tmp_path, "unbuffered")[2] == ["bp_fe", "period, ps", "1,707.0", "1,724.1", "1.010"]


def test_a_run_is_made_once_and_counts_only_if_the_scorer_agrees(bench, tmp_path, shared):
    (tmp_path / "contest").mkdir()
    (tmp_path / "contest/rings.txt").write_text(two_rings())
    (tmp_path / "suite.toml").write_text('[experiments]\ncontest = ["rings"]')
    words = "--suite", tmp_path / "suite.toml", "--untimed"
    assert bench(*words).exit_code == 0
    folder = Store(tmp_path / "work").folder(Run("rings"))
    hpwl, record = (
        json.loads((folder / "result/metrics.json").read_text())["hpwl"],
        (folder / "record.json").read_text(),
    )
    assert rows(tmp_path, "contest")[2][1] == f"{hpwl:,}\\*"

    assert bench(*words, "--scorers", shared / "tools").output.startswith("0 runs are due")
    assert rows(tmp_path, "contest")[2][1] == f"{hpwl:,}"

    (folder / "record.json").write_text(record.replace(f'"hpwl": {hpwl},', f'"hpwl": {hpwl - 1},'))
    assert bench(*words, "--scorers", shared / "tools").exit_code == 1
    assert rows(tmp_path, "contest")[2][1] == "failed"


def test_memory_is_summed_over_the_processes(tmp_path):
    holder = "import os, time; os.fork(); data = b'x' * 60_000_000; time.sleep(2); os._exit(3)"
    cost = measure([sys.executable, "-c", holder], tmp_path / "log.txt", threading.Event())
    assert cost.status == 3 and 120 < cost.peak_mb < 240


def survey(lefs, path):
    design = engine.new_design()
    for lef in lefs:
        tcl.run(design, "read_lef", lef)
    tcl.run(design, "read_def", path)
    block = design.getBlock()
    nets = [[pin.getInst().getName().partition("_")[0] for pin in net.getITerms()] for net in block.getNets()]
    drivers = [
        sum(pin.isOutputSignal() for pin in net.getITerms()) + sum(p.getIoType() == "INPUT" for p in net.getBTerms())
        for net in block.getNets()
    ]
    return {
        "masters": Counter(cell.getMaster().getName() for cell in block.getInsts()),
        "pins": sum(map(len, nets)),
        "joins": {tuple(sorted(set(copies))) for copies in nets if len(set(copies)) > 1},
        "drivers": set(drivers),
        "ports": [tuple(port.getFirstPinLocation()) for port in block.getBTerms()],
        "core": block.getCoreArea().dx() * block.getCoreArea().dy(),
    }


def test_copies_form_a_chain_at_the_originals_utilisation(shared, asap7_lefs, tmp_path):
    original = shared / "data/designs/uart/uart.def.gz"
    replicate(asap7_lefs, original, 3, tmp_path / "x3.def")
    with Child("reading") as child:
        one, three = (child.call(survey, asap7_lefs, path) for path in (original, tmp_path / "x3.def"))
    assert three["masters"] == one["masters"] + one["masters"] + one["masters"] and three["pins"] == 3 * one["pins"]
    assert three["joins"] == {("c0", "c1"), ("c1", "c2")} and three["drivers"] == one["drivers"]
    assert len(one["ports"]) < len(set(three["ports"])) == len(three["ports"]) < 3 * len(one["ports"])
    assert three["core"] == pytest.approx(3 * one["core"], rel=0.01)


def test_an_unbuffered_design_loses_its_buffers_and_its_placement_and_nothing_else(shared, asap7_lefs, tmp_path):
    data = Data(shared / "data", load_suite("full"), tmp_path)
    (placed, sdc), (bare, its_sdc) = data.constrained("uart"), data.constrained("uart_unbuffered")
    with Child("reading") as child:
        before, after = (child.call(survey, asap7_lefs, path) for path in (placed, bare))
    logic = {name: count for name, count in before["masters"].items() if not name.startswith(("BUF", "HB"))}
    assert after["masters"] == logic != before["masters"]
    assert (its_sdc, after["ports"], after["core"]) == (sdc, before["ports"], before["core"])
    assert "PLACED" not in bare.read_text().partition("COMPONENTS")[2].partition("END COMPONENTS")[0]
