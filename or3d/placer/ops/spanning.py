"""What a net of many pins pays for spanning both dies:

    S = Σ_e w_e · 4 · m_e · (1 - m_e)        m_e = the mean of z over the net's pins

With its pins mixed, such a net has a box of its full span on each die. The exact expectation says so too, but has no
slope until nearly all pins agree. This term is 0 at both ends too, and has a slope throughout.
"""

from torch import Tensor

from or3d.placer.ops.nets import Hypergraph, like


def spanning(nets: Hypergraph, z: Tensor) -> Tensor:
    """Each net's `weight` is its w, which grows with its span."""
    mean = nets.sum(nets.at_pins(z)[:, None])[:, 0] / like(nets.degree, z)
    return (like(nets.weight, z) * 4 * mean * (1 - mean)).sum()
