"""The compiled form of `PoolPolicy`, and the terms that it shares with the learners."""

import math
from typing import Any

from routing_rl.compiled import callback, inlined
from routing_rl.policies import shared
from routing_rl.policies.features import SEND_TERMS, SIZE_TERMS
from routing_rl.policies.kernels import LONGER_TABLE, draw, soften
from routing_rl.policies.shared import MAX_FACTOR, MAX_SHIFT
from routing_rl.queueing.simulator import CHOOSE
from routing_rl.queueing.view import AGE, COUNT, FIRST_DRAW, OWN, RECENT, SCRATCH, SENT, SIZE, WORK_AHEAD, WORK_LEFT

# The head of the parameters. PER_WORK is 1 over the unit of work, or 0 without sizes.
BLOCKS, SENDS, PER_WORK, LENGTH, EXTEND, TEMPERATURE, SLOTS = range(7)
SEND_COUNT, OTHERS = len(SEND_TERMS), len(SEND_TERMS) + len(SIZE_TERMS)
bounded = inlined(shared.bounded)


@inlined
def block_of(seen: Any, job: Any, n: int, block: int, blocks: int) -> tuple[int, float]:
    """The count that a block reads, and the factor on its terms."""
    if block == 2:
        return int(seen[OWN, n]), 1.0
    return int(seen[COUNT, n]), 1.0 if blocks == 1 else float(job[AGE]) if block else 1.0 - job[AGE]


@inlined
def size_terms(seen: Any, job: Any, n: int, slots: float, per_work: float) -> tuple[float, ...]:
    """`SIZE_TERMS`: u is the work left per slot, and z the job's."""
    u, z = seen[WORK_LEFT, n] * per_work / slots, job[SIZE] * per_work
    busy, ahead = min(seen[COUNT, n] / slots, 1.0), seen[WORK_AHEAD, n] * per_work
    return u, z, u * z, z * z, z * math.sqrt(u), z / (1 + u), z / (1 + u / 8), math.sqrt(z), ahead, z * busy


@inlined
def fill_indices(seen: Any, job: Any, parameters: Any, indices: Any) -> bool:
    """After the head come the slots, the other terms' weights `[servers, OTHERS]`, and the blocks' tables."""
    servers, blocks, length = seen.shape[1], int(parameters[BLOCKS]), int(parameters[LENGTH])
    for n in range(servers):
        index, others = 0.0, SLOTS + servers + n * OTHERS
        for block in range(blocks):
            count, factor = block_of(seen, job, n, block, blocks)
            table = SLOTS + servers * (1 + OTHERS) + (n * blocks + block) * length
            if count < length:
                index += factor * parameters[table + count]
            elif parameters[EXTEND]:
                last = parameters[table + length - 1]
                index += factor * (last + (count - length + 1) * (last - parameters[table + length - 2]))
            else:
                return False
        if parameters[SENDS]:
            index += parameters[others] * seen[SENT, n] + parameters[others + 1] * seen[RECENT, n]
        if parameters[PER_WORK]:
            terms = size_terms(seen, job, n, parameters[SLOTS + n], parameters[PER_WORK])
            for term in range(len(terms)):
                index += parameters[others + SEND_COUNT + term] * terms[term]
        indices[n] = index
    return True


@inlined
def _pick(indices: Any, temperature: float, uniform: float) -> int:
    if temperature > 0:
        soften(indices, temperature)
        return draw(indices, uniform)
    best = 0
    for n in range(len(indices)):
        best = n if indices[n] < indices[best] else best
    return best


@callback(CHOOSE)
def pool_index(seen: Any, job: Any, parameters: Any, memory: Any) -> int:
    if not fill_indices(seen, job, parameters, seen[SCRATCH]):
        return LONGER_TABLE
    return _pick(seen[SCRATCH], parameters[TEMPERATURE], job[FIRST_DRAW])


@inlined
def _feed(hidden: Any, weights: Any, number: int, value: float) -> None:
    row, squashed = weights[number * len(hidden) :], math.sqrt(math.sqrt(max(value, 0.0))) * 2 - 1.5
    for unit in range(len(hidden)):
        hidden[unit] += squashed * row[unit]


@callback(CHOOSE)
def network_index(seen: Any, job: Any, parameters: Any, hidden: Any) -> int:
    """`IndexNetwork`. Its parameters follow those of its first index, in the order that its policy lists them."""
    indices, servers, per_work = seen[SCRATCH], seen.shape[1], parameters[PER_WORK]
    if not fill_indices(seen, job, parameters, indices):
        return LONGER_TABLE
    typical, gain = parameters[-6], parameters[-5]
    rows, fields, width = int(parameters[-4]), int(parameters[-3]), int(parameters[-2])
    biases = parameters[int(parameters[-1]) :]
    weights = biases[servers * width :]
    outputs = weights[(4 + rows + fields) * width :]
    offsets = outputs[2 * width :]
    all_slots, sources = offsets[2 * servers :], offsets[3 * servers :]
    for n in range(servers):
        count, slots, bias = seen[COUNT, n], all_slots[n], biases[n * width :]
        for unit in range(width):
            hidden[unit] = bias[unit]
        own = (min(count / slots, 1.0), count + 1 - slots, indices[n] / typical, count / slots)
        for number in range(4):
            _feed(hidden, weights, number, own[number])
        for number in range(rows):
            row = int(sources[number])
            scale = per_work / slots if row == WORK_LEFT else per_work if row == WORK_AHEAD else 1.0
            _feed(hidden, weights, 4 + number, seen[row, n] * scale)
        for number in range(rows, rows + fields):
            field = int(sources[number])
            _feed(hidden, weights, 4 + number, job[field] * (per_work if field == SIZE else 1.0))
        factor, shift = offsets[2 * n], offsets[2 * n + 1]
        for unit in range(width):
            factor += max(hidden[unit], 0.0) * outputs[unit]
            shift += max(hidden[unit], 0.0) * outputs[width + unit]
        bent = indices[n] * math.exp(bounded(factor, MAX_FACTOR))
        indices[n] = gain * (bent + typical * bounded(shift, MAX_SHIFT))
    return _pick(indices, parameters[TEMPERATURE], job[FIRST_DRAW])
