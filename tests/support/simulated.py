"""VCD and SAIF files in which each signal switches as often as a test wants."""

#: The simulations are this many cycles long.
CYCLES = 20


def vcd(switches, period, start=0):
    """`switches` maps a name such as tb/dut/q to a number. A signal starts at 0, and switches at even steps."""
    lines, changes = ["$timescale 1 fs $end"], []
    length = 1000 * period * CYCLES
    for code, (name, count) in enumerate(switches.items()):
        *scopes, own = name.split("/")
        lines += [*(f"$scope module {each} $end" for each in scopes), f"$var wire 1 s{code} {own} $end"]
        lines += ["$upscope $end"] * len(scopes)
        changes += [
            (0, f"0s{code}"),
            *((length * (2 * k + 1) // (2 * count), f"{1 - k % 2}s{code}") for k in range(count)),
        ]
    lines += ["$enddefinitions $end", *(f"#{start + time}\n{text}" for time, text in sorted(changes))]
    return "\n".join([*lines, f"#{start + length}\n"])


def saif(switches, period):
    """The same. The numbers must be even, for a signal to be at 1 half of the time."""
    length, lines = period * CYCLES, []
    for name, count in switches.items():
        *scopes, own = name.replace("[", r"\[").replace("]", r"\]").split("/")
        high = length // 2 if count else 0
        net = f"(NET ({own} (T0 {length - high}) (T1 {high}) (TX 0) (TC {count})))"
        lines.append("".join(f"(INSTANCE {each} " for each in scopes) + net + ")" * len(scopes))
    return "\n".join([f'(SAIFILE (SAIFVERSION "2.0") (TIMESCALE 1 ps) (DURATION {length})', *lines, ")\n"])
