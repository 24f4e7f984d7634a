"""Widen the islands of an implant that are too narrow, by giving cells their twins of another threshold voltage."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from or3d.design.implants import Implant, Implants, Span, share_gaps, shortfalls
from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.edits import edited
from or3d.finish.synthesis.sizing import Sizes

#: An island grows by at most this many cells on one side in one move.
MOST_CELLS = 4


def with_wide_islands(draft: Draft, rules: Implants) -> Draft:
    """For a legal chip. A twin has the same width, so no cell moves. What no twin can mend is left to the sign-off."""
    catalogue, sizes, twins = draft.context.catalogue, Sizes.of(draft), _twins(draft, rules)
    leakage = catalogue.costs.leakage[catalogue.options.master]
    for cells, row, (start, end, site) in _rows(draft, rules):

        def lack(spans: Sequence[Span], start: int = start, end: int = end, site: int = site) -> int:
            return sum(shortfalls(share_gaps(spans, start, end, rules, site), rules))

        while now := lack(row):
            best = None
            for chosen, implant in _moves(row, share_gaps(row, start, end, rules, site), rules):
                if all(implant in twins[cells[k]] for k in chosen):
                    trial = [span._replace(implant=implant) if k in chosen else span for k, span in enumerate(row)]
                    more = sum(leakage[twins[cells[k]][implant]] - leakage[sizes.option[cells[k]]] for k in chosen)
                    # Prefer a faster twin, which cannot hurt setup. Then take the least change in leakage.
                    rank = more < 0, abs(more)
                    if lack(trial) < now and (best is None or rank < best[0]):
                        best = rank, trial, chosen, implant
            if best is None:
                break
            _, row, chosen, implant = best
            sizes.option[cells[chosen]] = [twins[cells[k]][implant] for k in chosen]
    return edited(draft, sizes.with_terms(draft).edit(draft))


def _twins(draft: Draft, rules: Implants) -> list[dict[Implant, int]]:
    """For each instance, by implant: its option with that implant, the same width and the same pins."""
    masters, options = draft.context.catalogue.masters, draft.context.catalogue.options
    of_master = [dict[Implant, int]() for _ in masters]
    for master, own in enumerate(of_master):
        for option in range(options.start[master], options.start[master + 1]):
            other = masters[options.master[option]]
            if other.width == masters[master].width and not options.swaps[option] and other.name in rules.of_master:
                own.setdefault(rules.of_master[other.name], option)
    # A clock's cells stay, since its tree is balanced for their delays.
    may_size = draft.allowed_moves.may_size.tolist()
    return [
        of_master[master] if may else {} for master, may in zip(draft.names.master.tolist(), may_size, strict=False)
    ]


def _rows(draft: Draft, rules: Implants) -> Iterator[tuple[np.ndarray, list[Span], tuple[int, int, int]]]:
    """Of each row: its cells that have an implant, from left to right, their spans, and its ends and its site."""
    chip = draft.chip
    layout, boxes = chip.layout, chip.layout.boxes().tolist()
    by_line = defaultdict[tuple[int, int], list[tuple[Span, int]]](list)
    for cell, master in enumerate(layout.instances.master.tolist()):
        if implant := rules.of_master.get(layout.masters[master].name):
            x0, y0, x1, y1 = boxes[cell]
            tier = int(chip.placement.tier[cell])
            for y in range(y0, y1, chip.problem.dies[tier].row_height):
                by_line[tier, y].append((Span(x0, x1, implant), cell))
    for tier, plan in enumerate(chip.empty_dies.plans):
        for start, end, y, _ in plan.rows.tolist():
            if here := sorted(each for each in by_line[tier, y] if start <= each[0].start < end):
                yield np.array([cell for _, cell in here]), [span for span, _ in here], (start, end, plan.site.width)


def _moves(row: Sequence[Span], islands: Sequence[Span], rules: Implants) -> Iterator[tuple[list[int], Implant]]:
    """For each narrow island: let it take a neighbour's implant, or let a few cells beside it take its own."""
    for island, lack in zip(islands, shortfalls(islands, rules), strict=True):
        if lack:
            own = [k for k, span in enumerate(row) if island.start <= span.start < island.end]
            for beside in (range(own[0] - 1, -1, -1), range(own[-1] + 1, len(row))):
                for cells in range(1, min(len(beside), MOST_CELLS) + 1):
                    yield [k for k in beside[:cells] if row[k].implant != island.implant], island.implant
                if beside:
                    yield own, row[beside[0]].implant
