"""Write a fully parallel, bit-flipping LDPC decoder: python -m benchmarks.designs.ldpc ldpc2048 > ldpc2048.v

Every clock cycle, each bit flips if most of its parity checks fail. The checks take their bits at random from the
whole word, so no placement keeps the wires short. That is what makes it a design that its wires limit.
"""

import random
import re
import sys
from typing import NamedTuple

from or3d.errors import InputError

CHECKS_OF_A_BIT, BITS_OF_A_CHECK = 6, 32
#: The word is shifted in and out so many bits at a time, unless the decoder is a wide one.
PORT_BITS = 32
#: OpenSTA's own guess of the activity grows without bound along a tree of XORs, so the constraints give one.
SDC = "create_clock -name clk -period {period:g} [get_ports clk]\nset_power_activity -global -activity 0.1 -duty 0.5\n"


class Decoder(NamedTuple):
    name: str
    bits: int
    port_bits: int

    @classmethod
    def named(cls, name: str) -> "Decoder":
        """ldpcN has a word of N bits. ldpcN_wide has an input and an output port for each of them."""
        found = re.fullmatch(r"ldpc([1-9]\d*)(_wide)?", name)
        if not found or int(found[1]) % BITS_OF_A_CHECK or int(found[1]) == BITS_OF_A_CHECK:
            raise InputError(f"{name} is no decoder: write ldpcN or ldpcN_wide, with N one of 64, 96, 128 and so on")
        return cls(name, int(found[1]), int(found[1]) if found[2] else PORT_BITS)

    def checks(self) -> list[list[int]]:
        """The bits of each parity check. As in Gallager's codes, six shuffles of the word are cut into checks."""
        draw = random.Random(self.bits).random  # the one method that every Python version keeps the same
        shuffles = [sorted(range(self.bits), key=lambda _: draw()) for _ in range(CHECKS_OF_A_BIT)]
        starts = range(0, self.bits, BITS_OF_A_CHECK)
        return [sorted(shuffle[start : start + BITS_OF_A_CHECK]) for shuffle in shuffles for start in starts]

    def verilog(self) -> str:
        checks, top, port = self.checks(), self.bits - 1, self.port_bits - 1
        checks_of: list[list[int]] = [[] for _ in range(self.bits)]
        for check, bits in enumerate(checks):
            for bit in bits:
                checks_of[bit].append(check)
        loaded = "in" if port == top else f"{{in, word[{top}:{self.port_bits}]}}"
        lines = [
            "// While `load` is high, the word is shifted in from `in` and out through `out`, lowest bits first.",
            "// While it is low, the word is decoded. `done` then says that it has passed every check.",
            f"module {self.name} (input clk, input load, input [{port}:0] in, output [{port}:0] out, output reg done);",
            f"  reg [{top}:0] word;",
            f"  wire [{top}:0] flips;",
            f"  wire [{len(checks) - 1}:0] fails;",
            *(f"  assign fails[{check}] = ^{_gathered('word', bits)};" for check, bits in enumerate(checks)),
            *(f"  most vote{bit} ({_gathered('fails', own)}, flips[{bit}]);" for bit, own in enumerate(checks_of)),
            f"  assign out = word[{port}:0];",
            "  always @(posedge clk) begin",
            f"    word <= load ? {loaded} : word ^ flips;",
            "    done <= !load && fails == 0;",
            "  end",
            "endmodule",
            "",
            "// At least four of six, from the sums and carries of two full adders.",
            "module most (input [5:0] x, output y);",
            "  wire low = x[0] & x[1] | x[2] & (x[0] | x[1]), high = x[3] & x[4] | x[5] & (x[3] | x[4]);",
            "  assign y = low & high | (low | high) & (^x[2:0]) & (^x[5:3]);",
            "endmodule",
        ]
        return "\n".join(lines) + "\n"


def _gathered(bus: str, bits: list[int]) -> str:
    return "{" + ", ".join(f"{bus}[{bit}]" for bit in bits) + "}"


if __name__ == "__main__":
    try:
        print(Decoder.named(" ".join(sys.argv[1:])).verilog(), end="")
    except InputError as error:
        sys.exit(f"error: {error}")
