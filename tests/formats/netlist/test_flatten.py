"""What each construct of structural Verilog means, and what is refused."""

import gzip
import re

import pytest
from opendb_cases import settings_for

from or3d.errors import InputError
from or3d.formats.netlist import elaborate
from or3d.formats.netlist.cells import CellPins
from or3d.formats.netlist.flatten import flatten
from or3d.runtime import paths

LEF = paths.bundled("examples", "demo", "demo.lef").read_text()
PINS = {text.split()[0]: re.findall(r"\bPIN (\S+)", text) for text in LEF.split("\nMACRO ")[1:]}
PINS["RAM"] = ["D[2]", "D[0]", "D[1]", "Y"]
LIBERTY = """library(l) { /* cell(RAM) { */ type(down) { bit_from : 2; bit_to : 0; }
cell(OTHER) { bus(D) { bus_type : down; } }
cell ("RAM") { type ("up") { bit_to : 2 ; bit_from : "0" ; } bus ("D") { bus_type : "up" ; } } }"""


@pytest.fixture(params=sorted({elaborate.NEEDS_STUBS, True}), ids=lambda needs: "stubs" if needs else "direct")
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(elaborate, "NEEDS_STUBS", request.param)

    def directions(cell):
        return ["OUTPUT" if pin == "Y" else "INOUT" for pin in PINS[cell]]

    def read(text, top=None, liberty=()):
        (tmp_path / "t.v").write_bytes(text if isinstance(text, bytes) else text.encode())
        return flatten(tmp_path / "t.v", CellPins(PINS, liberty, directions), top)

    return read


def wiring(netlist):
    """`pin=net` for each pin, and for each port on a net of another name. A tied net shows as its level."""
    nets = [{"GROUND": "0", "POWER": "1"}.get(netlist.uses.get(k), name) for k, name in enumerate(netlist.nets)]
    words = [f"{port.name}={nets[port.net]}" for port in netlist.ports if port.name != nets[port.net]]
    for name, cell, pins, on, _ in netlist.instances:
        words += [f"{name}.{PINS[cell][pin]}={nets[net]}" for pin, net in zip(pins, on, strict=True)] or [name]
    return sorted(word.replace("\\", "") for word in words)


def top(body, before=""):
    return f"{before}\nmodule t(a, b, z); input a; input [2:0] b; output z;\n{body}\nendmodule\n"


def chain(levels, copies):
    """Modules m0 to m`levels`, each with so many of the one before."""
    text = "module m0(input i); DEMO_INV u(.A(i)); endmodule\n"
    for k in range(levels):
        text += f"module m{k + 1}(input i); m{k} {', '.join(f'u{n}(i)' for n in range(copies))}; endmodule\n"
    return text


HALVES = """module s #(N = 0) (input i); DEMO_INV u(.A(i));
if (N > 0) begin : g s #(N - 1) left(i), right(i); end endmodule"""
INV, PLAIN = "DEMO_INV u(.A(a), .Y(z));", "u.A=a u.Y=z"
ON_RAM, DOWN, UP = "RAM m(.D(b));", "m.D[2]=b[2] m.D[1]=b[1] m.D[0]=b[0]", "m.D[0]=b[2] m.D[1]=b[1] m.D[2]=b[0]"
STUB = "module DEMO_INV(Y, A); output Y; input A; endmodule"
THROUGH = "module s(input i, output o); assign o = i; endmodule"

READ = {
    "stub": (top(INV, STUB), PLAIN),
    "black box": (top(INV, f"(* blackbox *) {STUB}"), PLAIN),
    "stub twice": (top(INV, STUB + " " + STUB), PLAIN),
    "unused stub": (top(INV, "module nothing(input a); endmodule module RAM(input [2:0] D); endmodule"), PLAIN),
    "position by stub": (top("DEMO_INV u(z, a);", STUB), PLAIN),
    "model": (
        top(INV, "`celldefine\nmodule DEMO_INV(output reg Y, input A); always @* Y = ~A; udp p(q, A); endmodule"),
        PLAIN,
    ),
    "model with a helper and a fault": (
        top(INV, "module h(output y, input a); not(y, a); endmodule")
        + "module DEMO_INV(output Y, input A); h h(Y, A); assign Y = no[1]; endmodule",
        PLAIN,
    ),
    "bus": (top(ON_RAM), DOWN),
    "stub's bus": (top(ON_RAM, "module RAM(input [0:2] D, output Y); endmodule"), UP),
    "bus pin by bit": (top("RAM m(.\\D[1] (a));"), "m.D[1]=a"),
    "cell parameters": (top('RAM #(.N(16), .F("x")) m(.D(b)); defparam m.K = 8\'hff;'), DOWN),
    "stub parameters": (top("DEMO_INV #(.N(1)) u(.A(a), .Y(z)); defparam u.K = 1;", STUB), PLAIN),
    "specify": (top(INV + 'specify specparam L = "x"; (a => z) = 1; endspecify'), PLAIN),
    "sdf": (top(INV + 'initial $sdf_annotate("t.sdf");'), PLAIN),
    "translate_off": (top("// synopsys translate_off\nalways @(a) x = 1;\n// synopsys translate_on\n" + INV), PLAIN),
    "directives": (
        top(
            "`ifndef C\n DEMO_BUF v();\n`elsif NO\n DEMO_BUF w();\n`else\n `C u(.A(a), .Y(z));\n`endif",
            "`define C DEMO_INV",
        )
        + "`timescale 1ns/1ps\n`suppress_faults\nmodule unused; endmodule",
        PLAIN,
    ),
    "feedthrough": (top("s f(a, m); s g(.i(m), .o(n)); DEMO_INV u(.A(n), .Y(z));", THROUGH), PLAIN),
    "port to port": (top("s f(a, z);", THROUGH), "z=a"),
    "aliased ports": (top("s f(.p(z), .q(a));", "module s(.p(n), .q(n)); inout n; endmodule"), "z=a"),
    "constant below": (top("s f(m); DEMO_INV u(.A(m));", "module s(output o); assign o = 1'b1; endmodule"), "u.A=1"),
    "supplies": (top("supply0 g; supply1 v; DEMO_NAND2 u(.A(g), .B(v), .VDD(v));"), "u.A=0 u.B=1 u.VDD=1"),
    "x and z": (top("RAM m(.D(3'b1xz)); DEMO_INV u(.A(1'bz));"), "m.D[2]=1 m.D[1]=0 u"),
    "unsized": (
        top("RAM m(.D(2)), n(.D('1)); assign z = 0;"),
        "m.D[2]=0 m.D[1]=1 m.D[0]=0 n.D[0]=1 n.D[1]=1 n.D[2]=1 z=0",
    ),
    "wide constant": (top("DEMO_NOR2 u(.A(2), .B(-1));"), "u.A=0 u.B=1"),
    "selects": (top("wire [0:3] w = {{2{a}}, b[0+:2]}; RAM m(.D(w[1:3]));"), "m.D[2]=a m.D[1]=b[1] m.D[0]=b[0]"),
    "array of wires": (
        top("wire [1:0] w [0:1]; assign w[0] = b[1:0]; DEMO_INV u(.A(w[0][1]), .Y(w[1][0]));"),
        "u.A=b[1] u.Y=w[1][0]",
    ),
    "array": (top("DEMO_NOR2 u[0:1](.A(b[2:1]), .B(a));"), "u[0].A=b[2] u[1].A=b[1] u[0].B=a u[1].B=a"),
    "array of stubs": (top("DEMO_INV u[1:2](.A(b[2:1]));", STUB), "u[1].A=b[2] u[2].A=b[1]"),
    "fillers": (top("localparam N = 2; DEMO_FILL f[N-1:0](), g();"), "f[0] f[1] g"),
    "generate": (
        top(
            "s f(b); defparam f.N = 2;",
            "module s #(parameter N = 1)(input [2:0] i); genvar k; for (k = 0; k < N; k = k + 1) begin : g wire n;"
            "if (k == 0) begin : c DEMO_INV u(.A(i[k]), .Y(n)); end else DEMO_BUF v(.A(g[k-1].n)); end endmodule",
        ),
        "f/g[0].c.u.A=b[0] f/g[0].c.u.Y=f/g[0].n f/g[1].genblk1.v.A=f/g[0].n",
    ),
    "declared late, and twice": (top("DEMO_INV u(.A(n)); assign z = n; wire n; wire n;"), "u.A=n z=n"),
    "implicit, used early": (top("assign z = n; DEMO_INV u(.Y(n));"), "u.Y=n z=n"),
    "net named as its instance": (top("wire u; DEMO_INV u(.Y(u)); DEMO_INV v(.A(u));"), "u.Y=u v.A=u"),
    "new keywords": (top("wire bit, cell; DEMO_INV do(.A(bit), .Y(cell));"), "do.A=bit do.Y=cell"),
    "escaped": (top("DEMO_INV \\é.u (.A(\\a ), .Y(\\b[0] )); // ©"), "é.u.A=a é.u.Y=b[0]"),
    "SystemVerilog": (
        "module t(input logic A, B, output logic Y); DEMO_INV u(.A, .Y()); DEMO_NOR2 v(.A(B), .*); endmodule",
        "u.A=A v.A=B v.B=B v.Y=Y",
    ),
}


@pytest.mark.parametrize(("text", "expected"), READ.values(), ids=READ)
def test_a_construct_is_read(read, text, expected):
    assert wiring(read(text)) == sorted(expected.split())


REFUSED = {
    "empty module": (top("s f(a);", "module s(input i); endmodule"), r"t.v:3: f is a s.*empty module.*--lef"),
    "black box": (top("s f(a, z);", f"(* blackbox *) {THROUGH}"), "black box that no LEF"),
    "unknown cell": (top("NO u(.A(a));"), "t.v:3: u is a NO.*--lef"),
    "unknown pin": (top("DEMO_INV u(.Q(a));"), "t.v:3: .*Q.*DEMO_INV"),
    "stub's bits": (top(ON_RAM, "module RAM(input [3:1] D); endmodule"), r"D\[3:1\]"),
    "unknown port": (top("s f(.q(a));", THROUGH), "'q' does not exist"),
    "position": (top("DEMO_INV u(a, z);"), "DEMO_INV by position"),
    "pin twice": (top("DEMO_INV u(.A(a), .A(z));"), "connects A twice|duplicate.*'A'"),
    "bit twice": (top("RAM m(.D(b), .\\D[1] (a));"), "m connects a pin twice"),
    "one name": (top(INV + INV), "two instances are named u"),
    "module twice": (top("s f(a, z);", THROUGH + " " + THROUGH.replace("= i", "= 0")), "s is defined twice"),
    "wide pin": (top("DEMO_INV u(.A(b));"), "t.v:3: a width of 3 .* width of 1"),
    "wide port": (top("s f(b, z);", THROUGH), "width of 3"),
    "narrow output": (top("wire [1:0] w; s f(a, w);", THROUGH), "width of 2"),
    "wide assign": (top("assign z = b;"), "width of 3"),
    "array's width": (top("DEMO_INV u[1:0](.A(b));"), "width of 3|cannot connect"),
    "no such bit": (top("DEMO_INV u(.A(b[3]));"), r"`b\[3\]` is outside \[2:0\]"),
    "reversed": (top("RAM m(.D(b[0:2]));"), "reversed"),
    "encrypted": (
        top("`pragma protect begin_protected\n`pragma protect data_block\nQUJD\n`pragma protect end_protected"),
        "protected",
    ),
    "no such defparam": (top("s f(a, z); defparam f.N = 1;", THROUGH), "'N'"),
    "unknown function": (top("DEMO_INV u(.A($what(a)));"), "what"),
    "no such bus": (top("DEMO_INV u(.A(c[3]));"), "undeclared identifier 'c'"),
    "no implicit nets": (top("DEMO_INV u(.A(c));", "`default_nettype none"), "undeclared identifier 'c'"),
    "no such parameter": (top("s #(.N(1)) f(a, z);", THROUGH), "'N' does not exist"),
    "short": (top("supply0 g; assign g = 1'b1;"), "g is tied to both 0 and 1"),
    "operator": (top("assign z = a & b[0];"), r"t.v:3: `a & b\[0\]` is logic"),
    "operator on a pin": (top("DEMO_INV u(.A(~a));"), "`~a` is logic"),
    "multiplexer": (top("assign z = b[b];"), "not a constant"),
    "always": (top("reg q; always @(posedge a) q <= b[0];"), "`always @.*behavioural"),
    "initial value": (top("reg q = 1;"), "reg q has a value"),
    "primitive": (top("nand g(z, a, a);"), "gate primitive nand"),
    "primitives": (top("buf g[2:0](b, a);"), "gate primitive buf"),
    "pull": (top("tri1 n;"), "tri1 n"),
    "depth": (top("m200 f(a);", chain(200, 1)), "hierarchy is deeper than the 128 levels"),
    "doubling": (top("m60 f(a);", chain(60, 2)), "once flattened: .* more than the 20,000,000"),
    "doubling by a parameter": (top("s #(60) f(a);", HALVES), "once flattened: .* more than the 20,000,000"),
    "arrays of arrays": (
        top("s f[9999:0](a);", "module s(input i); DEMO_INV u[9999:0](.A(i)); endmodule"),
        "100,010,000 cells are more",
    ),
    "buses": (top("wire [7999999:0] u, v, w;"), "24,000,005 nets are more"),
    "replications": (top("wire [999999:0] w;" + "assign w = {1000000{a}};" * 21), "21,000,000 nets are more"),
    "brackets": (top(f"DEMO_INV u(.A({'{' * 600}a{'}' * 600}));"), "too deep"),
    "recursion": (top("s f(a);", "module s(input i); s again(i); endmodule"), "s holds an instance of itself"),
    "include": (top('`include "gone.vh"'), "gone.vh"),
    "macro": (top("`CELL u();"), "`CELL"),
    "open ifdef": (top(INV) + "`ifdef X\n", "endif"),
    "two tops": (top(INV, "module o; DEMO_FILL f(); endmodule"), r"several top modules \(o, t\)"),
    "no module": ("// nothing\n", "has no module"),
}


@pytest.mark.parametrize(("text", "message"), REFUSED.values(), ids=REFUSED)
def test_what_is_not_a_netlist_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_netlist_cut_anywhere_is_refused(read):
    text = top(f"/* one */ (* keep *) {INV} assign z = 1'bz;").strip()
    for end in range(1, len(text)):
        with pytest.raises(InputError, match="truncated"):
            read(text[:end])


def test_liberty_orders_a_bus_unless_a_stub_does(read, tmp_path):
    (lib := tmp_path / "r.lib.gz").write_bytes(gzip.compress(LIBERTY.encode("utf-16")))
    assert wiring(read(top(ON_RAM), liberty=[lib])) == sorted(UP.split())
    both = read(top(ON_RAM, "module RAM(input [2:0] D); endmodule"), liberty=[lib])
    assert wiring(both) == sorted(DOWN.split()) and "RAM/D differently" in both.warnings[0]
    lib.write_text(LIBERTY[:-3])
    with pytest.raises(InputError, match=r"r\.lib\.gz.*truncated"):
        read(top(ON_RAM), liberty=[lib])


def test_an_included_file_is_found_beside_the_netlist_and_named_in_errors(read, tmp_path):
    (tmp_path / "body.vh").write_text(INV)
    assert wiring(read(top('`include "body.vh"'))) == PLAIN.split()
    (tmp_path / "body.vh").write_text("\nNO u();")
    with pytest.raises(InputError, match=r"body\.vh:2: u is a NO"):
        read(top('`include "body.vh"'))


def test_a_wire_keeps_the_name_that_a_constant_would_get(read):
    netlist = read(top("DEMO_NOR2 u(.A(1'b0), .B(zero_));"))
    assert wiring(netlist) == ["u.A=0", "u.B=zero_"] and netlist.nets[-2:] == ["zero_", "zero__1"]


def test_guesses_are_warned_of(read):
    assert read(top(INV, STUB)).warnings == []
    assert "t.v:3: bits that are x" in read(top("assign z = 1'bx;")).warnings[0]
    hardened = read(top(ON_RAM, "module RAM(input [2:0] D); DEMO_FILL f(); endmodule"))
    assert wiring(hardened) == sorted(DOWN.split()) and "the macro is placed" in hardened.warnings[0]


def test_dont_touch_is_kept(read):
    marks = ("(* dont_touch = 32'd1 *)", '(* dont_touch = "true" *)', '(* dont_touch = "false" *)', "(* keep *)")
    netlist = read(top("".join(f"{mark} DEMO_FILL f{k}();" for k, mark in enumerate(marks))))
    assert [instance.dont_touch for instance in netlist.instances] == [True, True, False, True]


def test_marks_on_wires_and_modules_reach_their_cells_and_nets(read):
    module = "(* dont_touch *) module m(input i, output o); DEMO_BUF inner(.A(i), .Y(o)); endmodule\n"
    body = """(* KEEP *) wire k; (* dont_touch *) wire d; wire p, q, r;
        DEMO_BUF drives_kept(.A(a), .Y(k)); DEMO_BUF reads_kept(.A(k), .Y(d)); m u(.i(d), .o(p));
        DEMO_BUF plain(.A(p), .Y(q)); (* ASYNC_REG = "TRUE" *) DEMO_DFF sync(.CLK(a), .D(q), .Y(r));"""
    netlist = read(top(body, module))
    assert {each.name for each in netlist.instances if each.dont_touch} == {"drives_kept", "u/inner", "sync"}
    assert [netlist.nets[net] for net in netlist.dont_touch_nets] == ["d"]


def test_the_deepest_hierarchy_and_a_top_in_utf8_are_taken(read):
    netlist = read(top("m126 f(a);", chain(126, 1)).replace("module t(", "module \\zähler ("), top="zähler")
    assert netlist.name == "zähler" and netlist.instances[0].name.count("/") == 127


def test_macros_cannot_grow_without_end(openroad, tmp_path):
    doubling = "`define M0 wire w;\n" + "".join(f"`define M{k + 1} `M{k} `M{k}\n" for k in range(40))
    (path := tmp_path / "t.v").write_text(top("`M40", doubling))
    with pytest.raises(InputError, match=r"macros, .* expand to more than the 1,024 MiB"):
        openroad.read(path, settings_for())
