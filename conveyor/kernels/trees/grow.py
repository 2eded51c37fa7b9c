"""Growing one tree, leaf by leaf, from histograms.

Each row brings eight numbers, which travel as one vector: a weight, and up to seven residuals. A split
is worth the rise in Σ |residuals' sum|² / (weight + ridge) over the leaves. Bin 0 holds a feature's gaps.
"""

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.simd import Lanes, as_eights, first_lane, splat, total

OUTPUTS = 7
FEATURE, LEFT, BIN, GAP_RIGHT, DEPTH, START, END = range(7)

# The best of all partitions of k levels of noise gains about this many variances for each level.
_GAIN_OF_NOISE = 0.65


@step
def _worth(sums: Lanes, ridge: np.float32, residuals: Lanes) -> Lanes:
    return sums * sums * residuals * (np.float32(1) / (first_lane(sums) + ridge))


@step
def _best_threshold(
    bins: Lanes, whole: Lanes, least: np.float32, ridge: np.float32, residuals: Lanes
) -> tuple[float, int, int]:
    """The best split's worth, its last bin on the left, and whether gaps go right."""
    best, place, gap_right, weight = np.float32(0), 0, 0, first_lane(whole)
    for right in range(2 if first_lane(bins[0]) > 0.5 else 1):
        left = bins[0] * (1 - right)
        for b in range(right, len(bins)):
            if b > 0:
                if first_lane(bins[b]) < 0.5:
                    continue
                left += bins[b]
            if least <= first_lane(left) <= weight - least:
                worth = total(_worth(left, ridge, residuals) + _worth(whole - left, ridge, residuals))
                if worth > best:
                    best, place = worth, b
                    # Where no row has a gap, later ones follow the crowd.
                    gap_right = right if first_lane(bins[0]) > 0.5 else int(2 * first_lane(left) < weight)
    # The middle of an empty stretch is the safest cut.
    beyond = place + 1
    while place > 0 and beyond < len(bins) - 1 and first_lane(bins[beyond]) < 0.5:
        beyond += 1
    return float(best), (place + beyond - 1) // 2, gap_right


@step
def _best_set(
    bins: Lanes,
    whole: Lanes,
    least: np.float32,
    ridge: np.float32,
    residuals: Lanes,
    noise: float,
    keys: np.ndarray,
    ranked: np.ndarray,
    side: np.ndarray,
) -> float:
    """The worth of the best split of levels, whose right ones are marked in `side`.

    Levels are ranked along the direction in which the most telling one differs from the rest.
    """
    weight, count, strongest = first_lane(whole), 0, np.float32(-1)
    mean = direction = whole * (1 / weight)
    for b in range(len(bins)):
        if first_lane(bins[b]) > 0.5:
            ranked[count], excess = b, bins[b] - mean * first_lane(bins[b])
            count += 1
            strength = total(excess * excess * residuals) / (first_lane(bins[b]) + ridge)
            if strength > strongest:
                strongest, direction = strength, excess * residuals
    for k in range(count):
        sums = bins[ranked[k]]
        keys[ranked[k]] = total((sums - mean * first_lane(sums)) * direction) / (first_lane(sums) + ridge)
    stride = count
    while stride > 1:  # Shell's sort, which needs no memory.
        stride = stride // 3 + 1
        for k in range(stride, count):
            level, to = ranked[k], k
            while to >= stride and keys[ranked[to - stride]] > keys[level]:
                ranked[to], to = ranked[to - stride], to - stride
            ranked[to] = level
    best, cut, unseen_right, left = np.float32(0), 0, False, splat(bins, 0)
    for k in range(count):
        left += bins[ranked[k]]
        if least <= first_lane(left) <= weight - least:
            worth = total(_worth(left, ridge, residuals) + _worth(whole - left, ridge, residuals))
            if worth > best:
                best, cut, unseen_right = worth, k, 2 * first_lane(left) < weight
    for b in range(len(bins)):
        side[b] = unseen_right
    for k in range(count):
        side[ranked[k]] = k > cut
    return float(best - _GAIN_OF_NOISE * noise * max(count - 2, 0))


@step
def _count(
    cells: np.ndarray,
    features: np.ndarray,
    starts: np.ndarray,
    stats: Lanes,
    rows: np.ndarray,
    histogram: Lanes,
) -> None:
    for b in range(len(histogram)):
        histogram[b] = splat(histogram, 0)
    for k in range(len(rows)):
        own, row = stats[rows[k], 0], cells[rows[k]]
        if first_lane(own) > 0:
            for f in range(len(features)):
                histogram[np.uint32(starts[f] + row[features[f]])] += own


@kernel
def grow(
    cells: np.ndarray,
    features: np.ndarray,
    starts: np.ndarray,
    first_set: int,
    packed_stats: np.ndarray,
    least: np.float32,
    ridge: np.float32,
    noise: float,
    deepest: int,
    room: np.ndarray,
    nodes: np.ndarray,
    sides: np.ndarray,
    reached: np.ndarray,
) -> int:
    """Write a tree of at most len(`room`) leaves, and give its number of nodes.

    Args:
        cells: (rows, F), the bins.
        features: those to use. The ones from `first_set` on are levels.
        starts: where each one's bins start in a histogram, and where the last one's end.
        packed_stats: (rows, 8). A row of no weight only passes through.
        least: the least weight of a leaf.
        noise: the variance of a row's residuals, along their widest direction.
        room: (leaves, 8 · bins), for the histograms.
        nodes: (2 · leaves - 1, 7), gets FEATURE to END. A leaf's LEFT is 0.
        sides: (2 · leaves, most bins), gets whether each node sends each bin right.
        reached: (rows,), gets each row's leaf.
    """
    stats, histograms, rows, spare = as_eights(packed_stats), as_eights(room), len(cells), len(nodes)
    order, keys = (
        np.empty(rows + sides.shape[1] + spare, np.uint32),
        np.empty(8 + sides.shape[1] + spare, np.float32),
    )
    ranked, homes, gains = order[rows + spare :], order[rows : rows + spare], keys[8 : 8 + spare]
    for lane in range(8):
        keys[lane] = lane > 0
    residuals, bins, keys = as_eights(keys)[0], starts[len(features)], keys[8 + spare :]
    for i in range(rows):
        order[i] = i
    nodes[0, DEPTH], nodes[0, START], nodes[0, END], homes[0] = 0, 0, rows, 0
    count, judged, smaller = 1, 0, 0
    while True:
        histogram = histograms[homes[smaller], :bins]
        _count(
            cells, features, starts, stats, order[nodes[smaller, START] : nodes[smaller, END]], histogram
        )
        if count > 1:  # The larger child's histogram is its parent's less its sibling's.
            larger = histograms[homes[2 * count - 3 - smaller]]
            for b in range(bins):
                larger[b] -= histogram[b]
        for node in range(judged, count):
            histogram, whole = histograms[homes[node]], splat(stats, 0)
            for b in range(starts[1]):
                whole += histogram[b]
            unsplit = best = total(_worth(whole, ridge, residuals)) + 1e-3 * noise
            nodes[node, LEFT] = 0
            splittable = first_lane(whole) >= 2 * least and nodes[node, DEPTH] < deepest
            for f in range(len(features) if splittable else 0):
                own, place, gap_right = histogram[starts[f] : starts[f + 1]], 0, 0
                is_set, trial = features[f] >= first_set, sides[spare]
                if is_set:
                    worth = _best_set(own, whole, least, ridge, residuals, noise, keys, ranked, trial)
                else:
                    worth, place, gap_right = _best_threshold(own, whole, least, ridge, residuals)
                if worth > best:
                    best, nodes[node, FEATURE] = worth, features[f]
                    nodes[node, BIN], nodes[node, GAP_RIGHT] = place, gap_right
                    for b in range(len(own)):
                        sides[node, b] = trial[b] if is_set else b > place if b else gap_right
            gains[node] = best - unsplit
        judged, parent = count, 0
        for node in range(count):
            parent = node if gains[node] > gains[parent] else parent
        if count == spare or not gains[parent] > 0:
            break
        start = middle = nodes[parent, START]
        end, feature = nodes[parent, END], np.uint32(nodes[parent, FEATURE])
        for k in range(start, end):
            row = order[k]
            order[k], order[middle] = order[middle], row
            middle += not sides[parent, cells[row, feature]]
        for child in range(2):
            nodes[count + child, DEPTH] = nodes[parent, DEPTH] + 1
            nodes[count + child, START] = middle if child else start
            nodes[count + child, END] = end if child else middle
        nodes[parent, LEFT], gains[parent], smaller = count, 0, count + (end - middle < middle - start)
        homes[smaller], homes[2 * count + 1 - smaller] = (count + 1) // 2, homes[parent]
        count += 2
    for node in range(count):
        for k in range(nodes[node, START], nodes[node, END] if nodes[node, LEFT] == 0 else 0):
            reached[order[k]] = node
    return count
