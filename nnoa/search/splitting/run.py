"""When splitting applies, and its rounds."""

from collections.abc import Iterator

import numpy as np

from nnoa.search.context import Search
from nnoa.search.method import Progress, Prover
from nnoa.search.program import Program
from nnoa.search.splitting.statement import Statement
from nnoa.search.splitting.tree import Tree
from nnoa.search.stores import Stores

MAX_INPUTS = 48
MAX_TABLE = 40_000  # rows times columns, in the LP of each box
MAX_INTEGERS = 5_000  # of a problem that can only be gone through point by point
LISTED = 2_000  # points: so few are all tried, which also finds the true runners-up
HEAD_START = 0.1  # seconds, after which comes the first forecast
PATIENCE = 6.0  # seconds of work: a store that needs more is better off with a local search beside it


def suits(program: Program) -> bool:
    """A first look, before any tape is made."""
    free = program.lb < program.ub
    table = free.sum() * (1 + len(program.row_lo) + 2 * len(program.nl_lo))
    return bool(table <= MAX_TABLE or (free.sum() <= MAX_INTEGERS and program.integer[free].all()))


def _plant(search: Search, stores: Stores) -> Tree | None:
    """Stores that it cannot serve stop going."""
    statement = Statement.build(search, stores)
    stores.going &= statement.serves
    rows, columns = statement.shape
    table = columns * (1 + rows + statement.curved)
    encloses = statement.tape.obstacle is None and len(statement.inputs) <= MAX_INPUTS and table <= MAX_TABLE
    if not encloses:
        stores.going &= statement.all_whole & np.isfinite(statement.ub - statement.lb).all(1)
    if not stores.going.any():
        return None
    with np.errstate(all="ignore"):  # infinite bounds are expected, and are allowed for
        encloses &= statement.count_points(statement.lb, statement.ub).max() > LISTED
        return Tree(search, stores, statement, encloses)


def _is_due(work: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """Whether an iteration ends, if the last did after so much work."""
    return work > np.minimum(2 * recorded + HEAD_START, recorded + 2.0)


def _rounds(search: Search) -> Iterator[Progress]:
    tracker = search.tracker
    if (tree := _plant(search, Stores.alone(search))) is None:
        return
    reported = recorded = np.zeros(1)
    while tree.has_boxes and not tracker.closed:
        with np.errstate(all="ignore"):
            tree.advance()
            tracker.raise_bound(tree.bounds.item())
            if tracker.closed or not tree.has_boxes:
                break
            needs = tree.needs(tree.work >= HEAD_START).item()
        if _is_due(tree.work, recorded):
            recorded = tree.work
            tracker.record("splitting")
        tracker.show("splitting")
        work = (tree.work - reported).item() if tree.encloses else None
        yield Progress(tree.bounds.item(), work, needs, measured=True)
        reported = tree.work
    tracker.raise_bound(tree.bounds.item())
    if not tracker.closed and tree.is_blurred():
        tracker.obstacle = "a module's rounding errors may be that large; convert it with .double()"
    tracker.record("splitting")


def split_together(search: Search, stores: Stores) -> None:
    """Until each store is closed, or has left because it is not on course to close soon."""
    if (tree := _plant(search, stores)) is None:
        return
    recorded = np.zeros(len(stores))
    while stores.going.any():
        stores.checkpoint()
        with np.errstate(all="ignore"):
            tree.advance()
            elapsed, remaining = np.array([[own.elapsed, own.remaining] for own in stores.trackers]).T
            spent = tree.work if tree.encloses else np.maximum(tree.work, elapsed)
            asked = stores.going & tree.has_boxes & (spent >= HEAD_START)
            needs = tree.needs(asked, PATIENCE)
        # Under a time limit, a proof that may not close must leave time for the local search.
        leaving = ~tree.has_boxes | (asked & (needs > np.minimum(PATIENCE - spent, remaining / 2)))
        due = leaving | _is_due(tree.work, recorded)
        recorded[due] = tree.work[due]
        stores.report(tree.bounds, "splitting", due)
        stores.going &= ~leaving


SPLITTING = Prover(lambda search: suits(search.program), _rounds, lambda _: HEAD_START)
