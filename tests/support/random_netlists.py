"""Random hierarchical Verilog on the demo library and one RAM. Each bit has one driver at most."""

import random
from dataclasses import dataclass

#: Each cell's inputs and their widths. Its output is Y.
CELLS = {"DEMO_INV": {"A": 1}, "DEMO_NAND2": {"A": 1, "B": 1}, "DEMO_MUX2": {"A": 1, "B": 1, "S": 1}, "RAM": {"D": 3}}


@dataclass
class Part:
    """Something to instantiate."""

    name: str
    inputs: dict
    outputs: dict
    is_declared: bool
    has_parameter: bool = False


def stub(cell, ascending, style):
    ranges = {1: "", 3: "[0:2] " if ascending else "[2:0] "}
    ports = [f"input {ranges[width]}{pin}" for pin, width in CELLS[cell].items()] + ["output Y"]
    if style == "ansi":
        return f"(* blackbox *) module {cell}({', '.join(ports)}); parameter P = 0; endmodule\n"
    body = f"assign Y = ~^{next(iter(CELLS[cell]))};" * (style == "model")
    return f"module {cell}({', '.join(CELLS[cell])}, Y); parameter P = 0; {'; '.join(ports)}; {body} endmodule\n"


class ModuleWriter:
    def __init__(self, rng, parts):
        self.rng, self.parts = rng, parts
        self.lines, self.sources, self.count = [], [], 0  # a source is a name and its indices, or None

    def name(self, stem):
        self.count += 1
        return self.rng.choice(["{}{}"] * 3 + ["\\{}.{}[1] ", "\\{}/{} "]).format(stem, self.count)

    def span(self, width):
        if width == 1 and self.rng.random() < 0.7:
            return "", None
        low = self.rng.randint(0, 3)
        indices = list(range(low, low + width))[:: self.rng.choice([1, -1])]
        return f"[{indices[0]}:{indices[-1]}] ", indices

    def source(self, width):
        rng, pieces = self.rng, []
        while width:
            name, indices = rng.choice(self.sources)
            size = rng.randint(1, min(width, len(indices or [0])))
            if rng.random() < 0.12:
                text = f"{size}'b" + "".join(rng.choices("01xz", [4, 4, 1, 1], k=size))
            elif indices is None or size == len(indices):
                text = name
            else:
                start = rng.randint(0, len(indices) - size)
                own = indices[start : start + size]
                forms = [f"{own[0]}:{own[-1]}", f"{min(own)} +: {size}", f"{max(own)} -: {size}"]
                text = f"{name}[{rng.choice(forms + [own[0]] * 4 * (size == 1))}]"
            if 2 * size <= width and rng.random() < 0.2:
                text, size = f"{{2{{{text}}}}}", 2 * size
            pieces.append(text)
            width -= size
        return pieces[0] if len(pieces) == 1 else f"{{{', '.join(pieces)}}}"

    def sink(self, width, made, may_be_implicit=True):
        """New wires, which join `made`."""
        if width > 1 and self.rng.random() < 0.3:
            left = self.rng.randint(1, width - 1)
            return f"{{{self.sink(left, made, False)}, {self.sink(width - left, made, False)}}}"
        name, (text, indices) = self.name("n"), self.span(width)
        if indices or not may_be_implicit or self.rng.random() < 0.6:
            self.lines.append(f"wire {text}{name};")
        made.append((name, indices))
        return name

    def instance(self, part, made, name):
        rng, copies = self.rng, self.rng.choice([1, 1, 1, 2, 3])
        wires = {port: self.source(width * rng.choice([1, copies])) for port, width in part.inputs.items()}
        wires = {port: wire if rng.random() < 0.95 else "" for port, wire in wires.items()}
        for port, width in part.outputs.items():
            wires[port] = self.sink(width * copies, made) if rng.random() < 0.9 else ""
        if part.is_declared and rng.random() < 0.4:
            ports = list(wires.values())
        else:
            ports = [f".{port}({wire})" for port, wire in wires.items()]
            rng.shuffle(ports)
        # Never [1:3]: Yosys gives the lowest bits to the lowest index, and the standard gives them to the rightmost.
        low = rng.randint(0, 2)
        span = f"[{low + copies - 1}:{low}] " * (copies > 1)
        return f"{name} {span}({', '.join(ports)})"

    def statement(self):
        rng, made, kind = self.rng, [], self.rng.random()
        if kind < 0.25:
            width = rng.randint(1, 4)
            self.lines.append(f"assign {self.sink(width, made)} = {self.source(width)};")
        elif kind < 0.3:
            made.append((self.name("s"), None))
            self.lines.append(f"supply{rng.randint(0, 1)} {made[0][0]};")
        elif kind < 0.4:
            self.count += 1
            block, first = f"g{self.count}", self.source(1)
            self.lines += [
                f"wire [P:0] {block}w; assign {block}w[0] = {first};",
                f"generate for (k = 0; k < P; k = k + 1) begin : {block} wire t; assign {block}w[k + 1] = t;",
                f"  if (k % 2) begin : odd DEMO_INV u(.A({block}w[k]), .Y(t)); end",
                f"  else begin : even DEMO_NAND2 u(.A({block}w[k]), .B({self.source(1)}), .Y(t)); end",
                f"end endgenerate wire {block}o = {block}w[P];",
            ]
            made.append((f"{block}o", None))
        else:
            part, names = rng.choice(self.parts), [self.name("u") for _ in range(rng.choice([1, 1, 2]))]
            listed = [self.instance(part, made, name) for name in names]
            value = rng.choice(["", f"#(.P({rng.randint(1, 3)})) ", "#(`WIDE) " * part.is_declared])
            line = f"{part.name} {value}{', '.join(listed)};"
            if part.has_parameter and not value and listed[0].startswith(f"{names[0]} (") and "\\" not in names[0]:
                line += f" defparam {names[0]}.P = {rng.randint(1, 3)};"
            other = "DEMO_INV never(.A(), .Y());"
            forms = ["{0}"] * 4 + ["`ifdef WIDE\n{0}\n`else\n{1}\n`endif", "`ifndef WIDE\n{1}\n`else\n{0}\n`endif"]
            self.lines.append(rng.choice(forms).format(line, other))
        self.sources += made

    def module(self, name):
        rng = self.rng
        inputs, outputs = ({f"{stem}{k}": rng.randint(1, 4) for k in range(rng.randint(1, 3))} for stem in "io")
        spans = {port: self.span(width) for port, width in (inputs | outputs).items()}
        ports = [f"{'input' if port in inputs else 'output'} {spans[port][0]}{port}" for port in spans]
        self.sources += [(port, spans[port][1]) for port in inputs]
        for _ in range(rng.randint(0, 3) + 4 * (name == "top")):
            self.statement()
        self.lines += [f"assign {port} = {self.source(width)};" for port, width in outputs.items()]
        if rng.random() < 0.3:
            self.lines.append("specify specparam S = 1; endspecify")
        if rng.random() < 0.5:
            head = f"module {name} #(parameter P = 2) ({', '.join(ports)});"
        else:
            head = f"module {name}({', '.join(spans)}); parameter P = 1; {'; '.join(ports)};"
        return "\n".join([head, "genvar k;", *self.lines, "endmodule\n"]), Part(name, inputs, outputs, True, True)


def random_netlist(seed):
    """The text; whether the RAM's bus ascends; and whether the text itself says so."""
    rng = random.Random(seed)
    ascending, styles = rng.random() < 0.5, {cell: rng.choice([None, None, "plain", "ansi", "model"]) for cell in CELLS}
    texts = [stub(cell, ascending, style) for cell, style in styles.items() if style]
    parts = [Part(cell, inputs, {"Y": 1}, bool(styles[cell])) for cell, inputs in CELLS.items()]
    for name in ("low", "middle", "high", "top"):
        text, part = ModuleWriter(rng, parts).module(name)
        texts.append(text)
        parts = [*parts, part, part]
    rng.shuffle(texts)
    return "`timescale 1ns/1ps\n`define WIDE 3\n" + "".join(texts), ascending, bool(styles["RAM"])
