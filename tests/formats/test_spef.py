"""The SPEF that OpenROAD writes, read back."""

import pytest

from or3d.formats import spef


@pytest.mark.parametrize("port", ["a0", "x12", "_7", "in"])
@pytest.mark.parametrize("mapped", [False, True])
def test_a_port_is_not_taken_for_an_entry_of_the_name_map(tmp_path, port, mapped):
    names, net, cell = (f"*NAME_MAP\n*1 {port}\n*2 g\n", "*1", "*2") if mapped else ("", port, "g")
    (path := tmp_path / "die.spef").write_text(
        f"{spef.HEADER}{names}*PORTS\n{port} I\n*D_NET {net} 2\n*CONN\n*P {port} I\n*I {cell}:A I\n"
        f"*CAP\n1 {port} 2\n*RES\n1 {port} {cell}:A 5\n*END\n"
    )
    ((name, wires),) = spef.read_spef(path)
    assert name == port
    assert list(wires.terminals.values()) == [(None, port, "I"), ("g", "A", "I")]
    assert (sum(wires.capacitance), wires.resistors) == (2, [(0, 1, 5)])
