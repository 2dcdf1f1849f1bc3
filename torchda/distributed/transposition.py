"""Between a matrix that is shared out by rows and the same one shared out by columns."""

from collections.abc import Iterator
from itertools import pairwise

from jaxtyping import Float, Int
from torch import Tensor

from torchda.distributed.team import Team

CHUNK = 2**20  # numbers that a rank sends at a time, unless one row has more


def even_split(count: int, parts: int) -> list[range]:
    return [range(*ends) for ends in pairwise(count * k // parts for k in range(parts + 1))]


class Transposition:
    """Rank r has the `rows[r]` of all D columns, or else the `columns[r]` of all N rows.

    Several ranks may want one column, as they do an observation near their border.
    """

    def __init__(self, team: Team, rows: list[range], columns: list[Int[Tensor, " _"]]) -> None:
        self._team, self._rows, self.columns = team, rows, columns
        self.own_rows, self.own_columns = rows[team.rank], columns[team.rank]

    def to_columns(self, own: Float[Tensor, "n D"]) -> Float[Tensor, "N d"]:
        width = len(self.own_columns)
        result = own.new_empty(sum(map(len, self._rows)), width)
        for local, spans in self._rounds():
            outgoing = [own[local].index_select(1, wanted) for wanted in self.columns]
            incoming = self._team.trade(outgoing, [(len(span), width) for span in spans])
            for span, part in zip(spans, incoming, strict=True):
                result[span.start : span.stop] = part
        return result

    def to_rows(self, own: Float[Tensor, "N d"]) -> Float[Tensor, "n D"]:
        """The way back, where each column belongs to one rank."""
        result = own.new_empty(len(self.own_rows), sum(map(len, self.columns)))
        for local, spans in self._rounds():
            shapes = [(len(spans[self._team.rank]), len(x)) for x in self.columns]
            incoming = self._team.trade([own[span.start : span.stop] for span in spans], shapes)
            for columns, part in zip(self.columns, incoming, strict=True):
                result[local].index_copy_(1, columns, part)
        return result

    def _rounds(self) -> Iterator[tuple[slice, list[range]]]:
        """A few of each rank's rows: as it counts them, and as the whole matrix does."""
        step = max(1, CHUNK // sum(map(len, self.columns)))
        for first in range(0, max(map(len, self._rows)), step):
            local = slice(first, first + step)
            yield local, [rows[local] for rows in self._rows]
