"""A small machine for elementwise arithmetic, compiled once and used by every model.

It runs a list of instructions for each draw in turn. A register holds one number for each row of a
block, so all of them stay in the processor's nearest cache, and truth is 1 or 0.
"""

from enum import IntEnum, auto

import numpy as np

from pmstack.backends.pymc.batched.vectorised import exp, log_gamma, logarithm, sigmoid, softplus
from pmstack.psis.compiled import inlined, jit
from pmstack.runtime import Floats, Positions


class Code(IntEnum):
    """An instruction is a code, the register that it fills, and three arguments a, b and c.

    They are registers too, except where they are noted. A *number* is a column of `by_draw`.
    """

    FILL = auto()  # number a
    LOAD = auto()  # `whole[a]`
    GATHER = auto()  # the numbers from a on, at `indices[b]`
    DOT = auto()  # c registers from a on, by as many numbers from b on
    AFFINE = auto()  # a × number b + number c
    REQUIRE = auto()  # that all of a is true
    UNEQUAL = auto()  # requires that no a is b
    SWITCH = auto()
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    EQ = auto()
    LT = auto()
    LE = auto()
    MAX = auto()  # of truths
    ABS = auto()
    EXP = auto()
    LOG = auto()
    LOG_GAMMA = auto()
    SIGMOID = auto()
    SOFTPLUS = auto()


@jit
def run(
    program: Positions,
    registers: Floats,
    by_draw: Floats,
    indices: Positions,
    whole: Floats,
    out: Floats,
) -> bool:
    """Fill `out` from the last instruction, unless a value is out of range or not as required."""
    r, width = registers, registers.shape[1]
    for draw in range(len(out)):
        for step in range(len(program)):
            code, o = program[step, 0], program[step, 1]
            a, b, c = program[step, 2], program[step, 3], program[step, 4]
            if code == Code.FILL:
                number = by_draw[draw, a]
                for i in range(width):
                    r[o, i] = number
            elif code == Code.LOAD:
                for i in range(width):
                    r[o, i] = whole[a, draw, i]
            elif code == Code.GATHER:
                for i in range(width):
                    r[o, i] = by_draw[draw, np.uintp(a + indices[b, i])]
            elif code == Code.DOT:
                number = by_draw[draw, b]
                for i in range(width):
                    r[o, i] = r[a, i] * number
                for inner in range(1, c):
                    number = by_draw[draw, b + inner]
                    for i in range(width):
                        r[o, i] += r[a + inner, i] * number
            elif code == Code.AFFINE:
                number, shift = by_draw[draw, b], by_draw[draw, c]
                for i in range(width):
                    r[o, i] = r[a, i] * number + shift
            elif not _among_registers(code, r, o, a, b, c):
                return False
        for i in range(out.shape[1]):
            out[draw, i] = r[program[-1, 1], i]
    return True


@inlined
def _among_registers(code: int, r: Floats, o: int, a: int, b: int, c: int) -> bool:
    fits, width = True, r.shape[1]
    if code == Code.REQUIRE:
        for i in range(width):
            fits &= r[a, i] != 0
    elif code == Code.UNEQUAL:
        for i in range(width):
            fits &= r[a, i] != r[b, i]
    elif code == Code.SWITCH:
        for i in range(width):
            then, otherwise = r[b, i], r[c, i]
            r[o, i] = then if r[a, i] != 0 else otherwise
    elif code == Code.ADD:
        for i in range(width):
            r[o, i] = r[a, i] + r[b, i]
    elif code == Code.SUB:
        for i in range(width):
            r[o, i] = r[a, i] - r[b, i]
    elif code == Code.MUL:
        for i in range(width):
            r[o, i] = r[a, i] * r[b, i]
    elif code == Code.DIV:
        for i in range(width):
            fits &= r[b, i] != 0  # whose sign the tape does not keep
            r[o, i] = r[a, i] / r[b, i]
    elif code == Code.EQ:
        for i in range(width):
            r[o, i] = r[a, i] == r[b, i]
    elif code == Code.LT:
        for i in range(width):
            r[o, i] = r[a, i] < r[b, i]
    elif code == Code.LE:
        for i in range(width):
            r[o, i] = r[a, i] <= r[b, i]
    elif code == Code.MAX:
        for i in range(width):
            r[o, i] = max(r[a, i], r[b, i])
    elif code == Code.ABS:
        for i in range(width):
            r[o, i] = abs(r[a, i])
    elif code == Code.EXP:
        fits = exp(r[a], r[o])
    elif code == Code.LOG:
        fits = logarithm(r[a], r[o])
    elif code == Code.LOG_GAMMA:
        fits = log_gamma(r[a], r[o])
    elif code == Code.SIGMOID:
        fits = sigmoid(r[a], r[o])
    else:
        fits = softplus(r[a], r[o])
    return fits
