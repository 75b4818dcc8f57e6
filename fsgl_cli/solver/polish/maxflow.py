"""Push and relabel on real capacities, warm-started from a flow.

It decides exactly whether edges can carry each voxel's load into an interval. If they cannot,
the voxels that are stuck form a minimum cut.
"""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver.jit import kernel

MAX_RELABELLINGS = 200  # a safeguard: an unfinished flow only gives a wider gap
SCANS_A_VISIT = 16  # glancing at so many voxels costs about as much as going through one's arcs


@kernel
def _arcs(head: Array, tail: Array, usable: Array, n: int) -> tuple[Array, Array, Array]:
    """Each vertex's arcs: their targets, and codes 2e along edge e or 2e + 1 against it."""
    start = np.zeros(n + 2, dtype=np.uint32)
    for e in range(len(head)):
        if usable[e]:
            start[head[e] + 2] += 1
            start[tail[e] + 2] += 1
    for v in range(2, n + 2):
        start[v] += start[v - 1]
    target, code = np.empty(start[-1], dtype=np.uint32), np.empty(start[-1], dtype=np.uint32)
    for e in range(len(head)):
        if usable[e]:
            i, j = head[e], tail[e]
            target[start[i + 1]], code[start[i + 1]] = j, 2 * e
            target[start[j + 1]], code[start[j + 1]] = i, 2 * e + 1
            start[i + 1] += 1
            start[j + 1] += 1
    return start, target, code


@kernel
def _relabel(
    start: Array, target: Array, code: Array, room: Array, excess: Array, height: Array
) -> int:
    """Set each height to the distance from a negative excess, or to n where there is no way.

    Most voxels have a negative excess, and one that is stuck stays so. Only the others are
    searched, and their number is returned.
    """
    n = len(excess)
    unknown, queue, count = np.empty(n, dtype=np.uint32), np.empty(n, dtype=np.uint32), 0
    for v in range(n):
        unknown[count] = v
        count += (excess[v] >= 0.0) & (height[v] < n)
    for v in unknown[:count]:
        height[v] = n
    first = end = 0
    for v in unknown[:count]:
        for a in range(start[v], start[v + 1]):
            if height[target[a]] == 0 and room[code[a]] > 0.0:
                height[v], queue[end] = 1, v
                end += 1
                break
    while first < end:
        v = queue[first]
        first += 1
        for a in range(start[v], start[v + 1]):
            w = target[a]
            if height[w] == n and room[code[a] ^ 1] > 0.0:
                height[w], queue[end] = height[v] + 1, w
                end += 1
    return count


@kernel
def _reached(start: Array, target: Array, code: Array, room: Array, sources: Array) -> Array:
    """Who can be reached from the sources over arcs with room."""
    reached, waiting, count = sources.copy(), np.empty(len(sources), dtype=np.uint32), 0
    for v in range(len(sources)):
        if sources[v]:
            waiting[count] = v
            count += 1
    while count:
        count -= 1
        v = waiting[count]
        for a in range(start[v], start[v + 1]):
            w = target[a]
            if not reached[w] and room[code[a]] > 0.0:
                reached[w], waiting[count] = True, w
                count += 1
    return reached


@kernel
def _drain(start: Array, target: Array, code: Array, room: Array, excess: Array) -> Array:
    """Push positive excess towards negative. Returns who is reached by what remains."""
    n = len(excess)
    queue, height = np.empty(n + 1, dtype=np.uint32), np.zeros(n, dtype=np.int32)
    for _ in range(MAX_RELABELLINGS):
        patience = _relabel(start, target, code, room, excess, height) + n // SCANS_A_VISIT
        first, end = 0, 0
        for v in range(n):
            if excess[v] > 0.0 and height[v] < n:
                queue[end] = v
                end += 1
        if end == 0:
            break
        visits = 0
        while first != end and visits < patience:  # the pushes have then cost a relabelling
            v = queue[first]
            first, visits = (first + 1 if first < n else 0), visits + 1
            while excess[v] > 0.0 and height[v] < n:
                lowest = n
                for a in range(start[v], start[v + 1]):
                    arc, w = code[a], target[a]
                    if room[arc] <= 0.0:
                        continue
                    if height[w] >= height[v]:
                        lowest = min(lowest, height[w])
                        continue
                    amount = min(excess[v], room[arc])
                    room[arc] -= amount
                    room[arc ^ 1] += amount
                    excess[v] -= amount
                    if excess[w] <= 0.0 < excess[w] + amount:
                        queue[end] = w
                        end = end + 1 if end < n else 0
                    excess[w] += amount
                    if excess[v] <= 0.0:
                        break
                if excess[v] > 0.0:
                    height[v] = min(lowest + 1, n)
        if first == end:
            break
    return _reached(start, target, code, room, excess > 0.0)


@kernel
def _room(cap: Array, flow: Array, sign: float) -> Array:
    """By arc code, for the flow times `sign`."""
    room = np.empty(2 * len(flow))
    for e in range(len(flow)):
        room[2 * e], room[2 * e + 1] = cap[e] - sign * flow[e], cap[e] + sign * flow[e]
    return room


@kernel
def _flow_of(room: Array, usable: Array, flow: Array, sign: float) -> Array:
    changed = np.empty(len(flow))
    for e in range(len(flow)):
        changed[e] = sign * (room[2 * e + 1] - room[2 * e]) / 2 if usable[e] else flow[e]
    return changed


def balance(
    head: Array, tail: Array, cap: Array, usable: Array, flow: Array, load: Array, slack: Array
) -> tuple[Array, Array, Array]:
    """Change `flow` on usable edges so that no voxel's |load| exceeds its `slack`.

    Returns the flow, each voxel's side of the cuts (+1, -1 or 0), and the load left over.
    """
    arcs = _arcs(head, tail, usable, len(load))
    side, left = np.zeros(len(load)), np.zeros(len(load))
    for sign in (1.0, -1.0):
        room = _room(cap, flow, sign)
        excess = sign * load - slack
        side += sign * _drain(*arcs, room, excess)
        left += sign * np.maximum(excess, 0.0)
        load = sign * (excess + slack)
        flow = _flow_of(room, usable, flow, sign)
    return flow, side, left
