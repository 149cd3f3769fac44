"""The steps chosen so far for a scan, with what they said. Each stage makes a longer chain."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from lpd.common.array_type import Array
from lpd.ct.scans.source import Source
from lpd.ct.scans.steps import PerView, Row, RowsStep, Step, corrected


@dataclass(frozen=True, eq=False)
class Chain:
    source: Source
    views: Array  # the file's numbers of those in use
    sampled: list[int]  # the rows that the stages look at
    # Runs of the views that are corrected apart: a helix's turns, so that memory holds a few.
    pieces: list[slice]
    sampled_piece: slice
    steps: tuple[Step, ...] = ()
    notes: tuple[str, ...] = ()
    applied: Mapping[str, Any] = field(default_factory=dict)  # for the record

    def then(self, *steps: Step, **applied: Any) -> Self:
        """With further steps, and with `applied` in its record."""
        return replace(self, steps=(*self.steps, *steps), applied={**self.applied, **applied})

    def saying(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def rows(self, rows: range, piece: slice | None = None) -> Iterator[Row]:
        """Corrected, for the views of a piece: by default, the sampled one."""
        piece = piece or self.sampled_piece
        steps = self.steps
        if len(self.pieces) > 1:
            kinds = PerView | RowsStep
            steps = tuple(s.of_views(piece) if isinstance(s, kinds) else s for s in steps)
        return corrected(self.source, steps, rows, self.views[piece])

    def sample(self, rows: Sequence[int] = (), piece: slice | None = None) -> list[Row]:
        return [next(self.rows(range(n, n + 1), piece)) for n in rows or self.sampled]

    def sinograms(self, piece: slice | None = None) -> list[Array]:
        return [row.values for row in self.sample(piece=piece)]
