"""The module as given has the last word on the copies that a search works with.

A working copy, or its graph, may differ from the faithful copy in four ways.

- By rounding. The working copy's value stands, because noise would make tight rows unsolvable.
- By a *flip*: rounding put an input on the other side of a threshold. The faithful value stands.
  Enclosures allow for flips, and no curvature counts as proved on a box that has one on its edge.
- By an *edge*: rounding put an input of a root, say, just outside its domain. The faithful value stands.
  If the call reads integers, a whole setting was lost, so the solve starts again with the call *narrowed*
  to the module's own dtype.
- In any other way. Then the call is in *doubt*: the solve drops its bound, and starts again with that
  call's faithful copy as a black box.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from nnoa.arrays import rows_of
from nnoa.model.form import StandardForm
from nnoa.oracle.call import Call
from nnoa.oracle.judge import Outputs
from nnoa.oracle.structure import Structure

CORNERS = 6
FLOAT32 = float(np.finfo(np.float32).eps)


class Unfaithful(Exception):
    """A call has come into doubt or been narrowed, so nothing that the search has concluded stands."""


class Referee:
    """Checks one call. Where no threshold can flip, a check of the plans at the end is enough."""

    def __init__(self, call: Call, integer: np.ndarray) -> None:
        self.call, self.doubted, self.narrowed = call, call.doubted, call.narrowed
        self._reads_integers = bool(integer[call.form.inputs.indices].any())
        self._watchful = call.may_flip and call.prepared is not call.given.prepared

    def outputs(self, points: np.ndarray) -> np.ndarray:
        """The outputs that a plan may be valued by."""
        if self.doubted or self.call.prepared.precision > self.call.rounding:  # as with a narrow `dtype`
            return self.truth(points)
        values = self._with_edges(points, self.call.outputs(points))
        if not self._watchful:
            return values
        truth = self.truth(points)
        flips, doubts = self._compare(points, truth, values, self.call.alone(self.call.plain))
        if doubts.any():
            self.doubted = True
            raise Unfaithful
        return np.where(flips, truth, values)

    def confirm(self, points: np.ndarray, values: np.ndarray) -> bool:
        """Whether the plans at these points, the best first, may keep their outputs.

        The graph is checked too. Either check may put the call in doubt.
        """
        call = self.call
        if self.doubted:
            return True
        is_faithful = call.prepared is call.given.prepared and not call.shared.merges
        structure = vars(call).get("structure")  # None unless the search has used it
        truth = values if is_faithful else self.truth(points)
        flips, doubts = self._compare(points, truth, values, call.alone(call.plain))
        self._watchful |= bool(flips.any())
        self.doubted = bool(doubts.any() or flips[0].any())
        if isinstance(structure, Structure) and not self.doubted:
            graph = self._graph(structure)
            self.doubted = bool(self._compare(points, truth, graph(call.inputs(points)), graph)[1].any())
        return not (self.doubted or flips.any())

    def review(self, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The faithful outputs, and which [m] have a flip or a doubt in `values` or in the graph."""
        call, truth = self.call, self.truth(points)
        assert isinstance(call.structure, Structure)
        graph = self._graph(call.structure)
        disputed = self._compare(points, truth, values, call.alone(call.plain))
        disputed |= self._compare(points, truth, graph(call.inputs(points)), graph)
        return truth, np.asarray(disputed.any((0, 1)))

    def flips_on_edge(self, lb: np.ndarray, ub: np.ndarray) -> np.ndarray:
        """[m]: a proof in float64 finds no threshold inside this box, but the module may meet one."""
        call = self.call
        low, high = (np.clip(end, call.domain.low, call.domain.high) for end in (lb, ub))
        low, high = np.where(np.isfinite(lb), lb, low), np.where(np.isfinite(ub), ub, high)
        rising = call.form.inputs.sum(0) > 0
        sides = np.random.default_rng(0).random((CORNERS, len(lb))) < 0.5
        sides[:4] = np.ones(len(lb)), np.zeros(len(lb)), rising, ~rising
        corners, wide = np.where(sides, high, low), call.alone(call.wide)
        (values,) = call.tolerantly(lambda rows: [wide(call.inputs(rows))], corners)
        truth = self.truth(corners)
        flips, doubts = self._compare(corners, truth, values, wide) & np.isfinite(truth)
        # The proof runs the context's steps as the module does. A fixed input's flip looks the same as those.
        fixed = np.equal(*call.input_box(call.domain.lb, call.domain.ub)).any()
        return (flips | (doubts & fixed)).any(0)

    def truth(self, points: np.ndarray) -> np.ndarray:
        faithful = self.call.alone(self.call.given)
        return self.call.tolerantly(lambda rows: [faithful(self.call.inputs(rows))], points)[0]

    def _with_edges(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Ten times a float32 0.1 is 1, but widened it is more, and `sqrt(1 - 0.1 * n)` is NaN."""
        (rows,) = (~np.isfinite(values)).any(1).nonzero()
        if not len(rows) or self.call.prepared is self.call.given.prepared:
            return values
        truth, values = self.truth(points[rows]), values.copy()
        lost = np.isfinite(truth) & ~np.isfinite(values[rows])
        if lost.any() and self._reads_integers and not self.narrowed:
            self.narrowed = True
            raise Unfaithful
        values[rows] = np.where(lost, truth, values[rows])
        return values

    def _compare(
        self, points: np.ndarray, truth: np.ndarray, values: np.ndarray, copy: Outputs
    ) -> np.ndarray:
        return self.call.judge.compare(self.call.inputs(points), truth, values, copy)

    def _graph(self, structure: Structure) -> Outputs:
        call, split = self.call, structure.split
        kernel = call.kernel(split.terms)

        def outputs(u: np.ndarray) -> np.ndarray:
            terms = call.shared.run(kernel, u, call.context, call.meter)[0] if len(split.node) else u[:, :0]
            with np.errstate(invalid="ignore", over="ignore"):
                return (split.mix @ terms.T + split.linear @ u.T).T + split.constant

        return outputs


def with_room_for_ties(form: StandardForm, calls: Iterable[Call]) -> StandardForm:
    """Move the limits of rows with modules of integers out, by less than float32 can resolve.

    Ten items at 12.3 meet a budget of 123, in the module and on paper. Widened, they cost 123.0000019.
    """
    if form.linear_rows.all():
        return form
    continuous = (~form.integer & (form.lb < form.ub)).astype(float)
    coarse, smooth = np.zeros((2, len(form.output_cost)))
    for call in calls:
        smooth[call.form.outputs] = (abs(call.form.inputs) @ continuous).any()
        coarse[call.form.outputs] = not smooth[call.form.outputs].any() and call.rounding >= FLOAT32
    uses = abs(form.output_matrix)
    discrete = (uses @ coarse > 0) & (uses @ smooth == 0)
    if not discrete.any():
        return form
    # What the modules' terms are held to depends on the row's other terms, as under a big-M.
    sides, ends = np.array([form.row_lo, form.row_hi]), np.array([form.lb, form.ub])
    rising, falling = form.matrix.maximum(0), form.matrix.minimum(0)
    with np.errstate(invalid="ignore"):
        limits = sides[:, None] - (rising @ ends.T + falling @ ends[::-1].T).T  # [side, high or low, row]
    sizes = np.fmin(np.abs(sides), np.fmin.reduce(np.abs(limits), 1))
    heaviest = abs(form.matrix).max(axis=1).toarray().ravel()  # one step of it may leave next to nothing
    room = FLOAT32 / 2 * np.nan_to_num(sizes, posinf=0.0) * (heaviest < sizes / 2)
    # A single limit that varies and keeps its sign gets its room as a share, by a factor on those terms.
    high, low = np.where(np.isfinite(form.row_hi), limits[1], -limits[0, ::-1])
    varies = discrete & (np.isfinite(sides).sum(0) == 1) & (low < high)
    share = FLOAT32 / 2 * varies * (1.0 * (high <= 0) - (low >= 0))
    room *= discrete & (share == 0)
    if not (room.any() or share.any()):
        return form
    outputs = form.output_matrix.copy()
    outputs.data *= 1 + share[rows_of(outputs)]
    return replace(form, row_lo=sides[0] - room[0], row_hi=sides[1] + room[1], output_matrix=outputs)
