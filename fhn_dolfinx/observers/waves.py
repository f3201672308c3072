"""Which wave each activation belongs to.

A node counts its own beats, so nodes that a wave has missed fall behind the others. Waves are
therefore found from the times alone, in three stages:

1. Activations of neighbouring nodes are linked if one passed into the other. Linked activations
   with the same beat number make a patch.
2. Linked patches are joined, unless that would give a node two activations. This cuts a reentrant
   wave into its turns, and makes one wave of two that collide.
3. What is left takes the first wave that is still under way and has none of its nodes, or else is
   a new wave. So a wave keeps its number across a gap that it does not activate.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ..space.discretisation import Discretisation

_CHUNK = 2**20  # So many times are sorted at once, which caps the memory.
_ROUNDING = 1e-9  # of a distance in the reference cell
# A crossing that adds less than this share to the beat beside it is a ripple on that beat. As a
# margin, no second beat is so soon and so short.
_RIPPLE = 0.2
_SPECK = 0.01  # A finished wave is none if it has fewer nodes than this share, and than a cell.


@dataclass
class _Wave:
    start: float
    end: float
    patches: list[int]
    size: int  # its number of nodes
    #: Nodes that lie in the same patches in all their beats are of one class.
    classes: set[int] = field(default_factory=set)

    def take(self, other: "_Wave") -> None:
        self.start, self.end = min(self.start, other.start), max(self.end, other.end)
        self.patches += other.patches
        self.size += other.size
        self.classes |= other.classes


def without_ripples(times: np.ndarray) -> np.ndarray:
    """The `times` of `Beats`, in which a beat has taken in the brief crossings next to it."""
    joined, last, nodes = (
        np.full_like(times, np.nan),
        np.zeros(times.shape[2], int),
        np.arange(times.shape[2]),
    )
    joined[0] = times[0]
    for rise, fall in times[1:]:
        start, end = joined[last, :, nodes].T
        is_ripple = fall - start < (1 + _RIPPLE) * np.maximum(end - start, fall - rise)
        last += ~is_ripple
        joined[last, 0, nodes], joined[last, 1, nodes] = np.where(is_ripple, start, rise), fall
    return joined


def wave_numbers(space: Discretisation, times: np.ndarray) -> np.ndarray:
    """From the `times` of `Beats` to (beats, nodes), with −1 for no activation. Collective."""
    starts, ends = times[:, 0], np.nan_to_num(times[:, 1], nan=np.inf)
    ends[:-1] = np.fmin(ends[:-1], starts[1:])
    if len(times) == 1 and not _has_pause(space, starts[0], ends[0]):
        return np.where(np.isnan(starts), -1, 0)
    patches, count, links = _patches(space, starts, ends)
    waves = _single_patches(space, patches, count, starts, ends)
    numbers = np.full(count + 1, -1)
    waves, least = (
        _packed(_joined(waves, links)),
        min(_SPECK * space.global_size, space.element.dim),
    )
    for number, wave in enumerate(x for x in waves if x.size >= least or x.end == np.inf):
        numbers[wave.patches] = number
    return numbers[patches]


def _has_pause(space: Discretisation, starts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether all tissue is at rest at some time between two activations."""

    def union(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        starts, ends = np.sort(starts), np.sort(ends)
        pauses = np.flatnonzero(starts[1:] > ends[:-1])
        return np.array([np.r_[starts[:1], starts[pauses + 1]], np.r_[ends[pauses], ends[-1:]]])

    known = np.isfinite(starts)
    return union(*np.hstack(space.comm.allgather(union(starts[known], ends[known])))).shape[1] > 1


def _neighbours(space: Discretisation) -> np.ndarray:
    """Pairs of nodes in each owned cell that have no third one nearer to both: (pairs, 2)."""
    points = space.element.points
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    detours = np.array([np.maximum(row, distances).min(axis=1) for row in distances])
    pairs = np.argwhere(np.triu(distances < detours + _ROUNDING, 1))
    return space.dofs[: space.domain.owned_cells][:, pairs].reshape(-1, 2)


def _links(pairs: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of each link: the index of its pair of nodes, and the beat of each of the two.

    Two activations are linked if each is the other's nearest in time, and the later one comes
    before the earlier has recovered.
    """
    beats = len(starts)
    rises, falls = (x.T[pairs].reshape(len(pairs), 2 * beats) for x in (starts, ends))
    order = np.argsort(rises, axis=1, kind="stable")
    rises, falls = (np.take_along_axis(x, order, 1) for x in (rises, falls))
    gaps = np.nan_to_num(np.diff(rises), nan=np.inf)
    gaps[~np.diff(order < beats)] = np.inf  # These are two beats of one node.
    around = np.pad(gaps, ((0, 0), (1, 1)), constant_values=np.inf)
    is_nearest = (gaps < around[:, :-2]) & (gaps <= around[:, 2:])
    pair, place = np.nonzero(is_nearest & (rises[:, 1:] <= falls[:, :-1]))
    one, other = order[pair, place], order[pair, place + 1]
    return pair, np.minimum(one, other), np.maximum(one, other) - beats


def _components(count: int, pairs: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph  # It is slow to load.

    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def _patches(
    space: Discretisation, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, int, Counter[tuple[int, int]]]:
    """Each activation's patch, or −1; their number; and how many links join two of them."""
    comm, pairs, width = space.comm, _neighbours(space), _CHUNK // len(starts)
    within, across = np.zeros((len(starts), len(pairs)), bool), [np.empty((4, 0), int)]
    for first in range(0, len(pairs), width):
        pair, one, other = _links(pairs[first : first + width], starts, ends)
        pair, is_same = pair + first, one == other
        within[one[is_same], pair[is_same]] = True
        across.append(np.array([one, other, *pairs[pair].T])[:, ~is_same])

    patches, count = np.full(starts.shape, -1), 0
    for own, linked, known in zip(patches, within, np.isfinite(starts), strict=True):
        labels = _components(space.size, pairs[linked])
        kept, own[known] = np.unique(labels[known], return_inverse=True)
        own[known] += count
        count += len(kept)
    counts = comm.allgather(count)
    patches[patches >= 0] += sum(counts[: comm.rank])
    # A patch that spans several ranks has a number on each, which their shared nodes equate.
    owners = patches.copy()
    for row in owners:
        space.halo.update(row)
    shared = (owners != patches) & (owners >= 0) & (patches >= 0)
    twins = np.unique(np.column_stack([patches[shared], owners[shared]]), axis=0)
    merged = np.append(_components(sum(counts), np.vstack(comm.allgather(twins))), -1)
    patches = merged[patches]

    beats, nodes = np.split(np.hstack(across), 2)
    links = Counter(map(tuple, np.sort(patches[beats, nodes].T, axis=1).tolist()))
    return patches, int(merged.max()) + 1, sum(comm.allgather(links), Counter())


def _single_patches(
    space: Discretisation, patches: np.ndarray, count: int, starts: np.ndarray, ends: np.ndarray
) -> list[_Wave]:
    """Each patch as a wave of its own."""
    comm, known = space.comm, patches >= 0
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, patches[known], starts[known])
    np.maximum.at(last, patches[known], ends[known])
    first, last = np.min(comm.allgather(first), axis=0), np.max(comm.allgather(last), axis=0)
    owned = patches[:, : space.owned]
    sizes = comm.allreduce(np.bincount(owned[owned >= 0], minlength=count))
    waves = [_Wave(first[patch], last[patch], [patch], sizes[patch]) for patch in range(count)]
    for index, own in enumerate(np.vstack(comm.allgather(np.unique(patches.T, axis=0)))):
        for patch in own[own >= 0]:
            waves[patch].classes.add(index)
    return waves


def _joined(waves: list[_Wave], links: Counter[tuple[int, int]]) -> list[_Wave]:
    """The longest border counts first, and of two that are equally long, the earlier."""

    def rank(pair: tuple[int, int]) -> tuple[float, ...]:
        return -links[pair], *sorted(waves[patch].start for patch in pair)

    for pair in sorted(links, key=rank):
        small, large = sorted((waves[patch] for patch in pair), key=lambda wave: len(wave.patches))
        if large.classes.isdisjoint(small.classes):
            large.take(small)
            for patch in small.patches:
                waves[patch] = large
    return [wave for patch, wave in enumerate(waves) if wave.patches[0] == patch]


def _packed(parts: list[_Wave]) -> list[_Wave]:
    waves: list[_Wave] = []
    for part in sorted(parts, key=lambda part: part.start):
        for wave in waves:
            if part.start <= wave.end and wave.classes.isdisjoint(part.classes):
                wave.take(part)
                break
        else:
            waves.append(part)
    return waves
