"""A kernel's view of its arguments: its variant, and the tensors that it reads and writes.

`runtime/launch.py` packs the address, shape and strides of every tensor into one buffer of
integers, beginning with those of `kalman.types.MATRICES`. `Arguments` reads them back in that
order.
"""

from copy import copy
from itertools import product
from typing import Literal, NamedTuple

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.bands import Bands
from pyrossm.kalman.compiled.codegen.ir import (
    INT,
    POINTER,
    REAL,
    Number,
    Size,
    Value,
    Variable,
    module,
    select,
    span,
    when,
)
from pyrossm.kalman.compiled.codegen.matrix import Matrix, matrix, symmetric, vector
from pyrossm.kalman.compiled.codegen.memory import (
    LINE_WORDS,
    Integers,
    advance,
    load,
    prefetch,
    store,
    store_pairs,
)
from pyrossm.kalman.compiled.codegen.sparse import Sparse, compress
from pyrossm.kalman.compiled.subset import Subset
from pyrossm.kalman.types import EQUATIONS, Wanted

Job = Literal[
    "log_likelihood", "statistics", "stepwise", "smooth", "filter", "marginals", "disturbances"
]
Form = Literal["cells", "block", "collapsed"]
FORWARD_ONLY = ("log_likelihood", "filter")
SUMMING = ("log_likelihood", "statistics", "stepwise")  # the jobs that stop where the series do
SELECTIVE = (*SUMMING, "disturbances")  # those that can leave out states that are not wanted


class Variant(NamedTuple):
    """What is fixed when a kernel is compiled. A size of None is read when it runs."""

    job: Job
    form: Form  # how a row of observations is taken in
    augmented: bool  # whether it can start from a diffuse or huge P0
    lanes: int = 1
    states: int | None = None
    observed: int | None = None
    inputs: bool = True  # False if neither equation has any
    sparse: bool = False  # whether it skips the zeros of A, Q and C, and unwanted sums


class ArgumentBuffer:
    """Reads, in order, the integers that a kernel is called with."""

    def __init__(self, address: Value) -> None:
        self.address, self.taken = address, 0

    def take(self, kind: str = INT) -> Value:
        self.taken += 1
        with ir.prologue():
            word = load(advance(self.address, self.taken - 1), INT)
            return word if kind == INT else word.cast("inttoptr", kind)


class Input:
    """A strided tensor, passed as its address, shape and strides. Its first axis picks a member."""

    def __init__(self, buffer: ArgumentBuffer, rank: int, kind: str = REAL) -> None:
        self.address, self.kind = buffer.take(POINTER), kind
        self.shape = [buffer.take() for _ in range(rank)]
        self.strides = [select(size > 1, buffer.take(), 0) for size in self.shape]

    def pick(self, members: Value) -> None:
        """Choose the member that each lane reads."""
        self.offsets = members * self.strides[0]
        self.first = ir.across("smin", self.offsets)
        self.shared = ir.across("and", self.offsets.equals(self.first))

    def __getitem__(self, index: tuple[Size, ...]) -> Value:
        offset = sum(i * stride for i, stride in zip(index, self.strides[1:], strict=True))
        return load(advance(advance(self.address, offset), self.offsets), self.kind)

    def look_up(self, members: Value, default: Value) -> Value:
        """Entries of an optional vector of integers, which is empty if it was not given."""
        result = Variable(default, members.width)
        with when(self.shape[0] > 0):
            result.value = load(advance(self.address, members * self.strides[0]), INT)
        return result.value

    def read_row(self, t: Size, into: Matrix, count: Size) -> None:
        """Several starts on one series share their data, and a broadcast is cheaper to load."""
        if module().lanes > 1:
            with when(self.shared):
                row = advance(self.address, self.first + t * self.strides[1])
                for j in span(count):
                    into[j] = load(advance(row, j * self.strides[2]))
        with when(~self.shared if module().lanes > 1 else True):
            for j in span(count):
                into[j] = self[t, j]

    @property
    def varies(self) -> Value:
        return self.strides[1] > 0


class Output:
    """A contiguous tensor with `size` numbers for each member, passed as its address."""

    def __init__(self, buffer: ArgumentBuffer, members: Value, size: Size) -> None:
        self.address, self.offsets = buffer.take(POINTER), members * size
        self.next_group = advance(self.address, ir.across("smax", self.offsets) + size)

    def after(self, words: Size) -> "Output":
        """The same tensor, with each member's places counted from `words` further on."""
        moved = copy(self)
        moved.address = advance(self.address, words)
        return moved

    def put(self, at: Size, x: Number) -> None:
        address = advance(advance(self.address, at), self.offsets)
        store(address, ir.broadcast(x, module().lanes, REAL))

    def clear(self, words: Size) -> None:
        for at in span(words):
            self.put(at, 0.0)

    def put_step(self, t: Size, source: Matrix) -> None:
        """Write one of a series of matrices.

        Lanes write to more places at once than the processor can foresee, so each step also
        fetches its share of the memory that the next group of lanes will write.
        """
        lanes, size = module().lanes, source.rows * source.columns
        if lanes == 1:
            self.put_matrix(t * size, source)
            return
        for word in span(size * lanes, step=LINE_WORDS):
            prefetch(advance(self.next_group, t * size * lanes + word))
        entries = [source[place] for place in product(span(source.rows), span(source.columns))]
        for k in range(0, len(entries) - 1, 2):
            store_pairs(advance(self.address, t * size + k), self.offsets, *entries[k : k + 2])
        if len(entries) % 2:
            self.put((t + 1) * size - 1, entries[-1])

    def put_matrix(self, at: Size, source: Matrix, row_stride: Size | None = None) -> None:
        chunk = source.chunk
        for i in span(source.rows):
            start = at + i * (source.columns if row_stride is None else row_stride)
            for j in span(source.columns, step=chunk):
                if chunk == 1:
                    self.put(start + j, source[i, j])
                else:
                    address = advance(self.address, self.offsets + start + j)
                    store(address, source.read(i, j, chunk), ir.ramp(chunk) < source.columns - j)


class Intercept:
    """The known part of an equation: [u_t, 1] @ [B drift]', or [v_t, 1] @ [D offset]'."""

    def __init__(
        self, effect: Input, constant: Input, inputs: Input, size: Size, some: bool
    ) -> None:
        self.effect, self.constant, self.inputs = effect, constant, inputs
        with ir.prologue():
            self.count: Size = inputs.shape[2] if some else 0
            self.regressors = vector(self.count + 1)
            self.coefficients = matrix(self.count + 1, size)
        self.regressors[self.count] = 1.0
        self.varies = effect.varies & (ir.broadcast(self.count) > 0) | constant.varies

    def read_coefficients(self, t: Size) -> None:
        self.coefficients.part(0, self.count).fill(lambda k, i: self.effect[t, i, k])
        self.coefficients.row(self.count).fill(lambda _, i: self.constant[t, i])

    def read_regressors(self, t: Size) -> None:
        self.inputs.read_row(t, self.regressors, self.count)


class Arguments:
    """The inputs in the argument buffer that `launch.py` packs. The outputs follow them."""

    def __init__(self, variant: Variant, buffer: ArgumentBuffer) -> None:
        with ir.prologue():
            self.begin, self.end = buffer.take(), buffer.take()
            self.initial_time, self.segment, self.may_settle = (buffer.take() for _ in range(3))
            self.may_fold = buffer.take()
            self.stepwise = [buffer.take() for _ in EQUATIONS]
            ranks = {"A": 4, "B": 4, "drift": 3, "Q": 4, "C": 4, "D": 4, "offset": 3}
            ranks |= {"R": 4 if variant.form == "block" else 3, "m0": 2, "P0": 3, "diffuse": 2}
            self.system = {name: Input(buffer, rank) for name, rank in ranks.items()}
            self.data = {name: Input(buffer, 3) for name in "yuv"}
            self.lengths, self.index = (Input(buffer, 1, INT) for _ in range(2))
            self.wanted = [(buffer.take(), Integers(buffer.take(POINTER))) for _ in Wanted._fields]
            self.members = Input(buffer, 1, INT)


class Problem:
    """The members of the batch that are in the lanes, and their matrices at the current step.

    Steps are numbered by the rows of y. An initial state at time 0 is step -1, which has no data.
    """

    A: Matrix
    At: Matrix
    Q: Matrix

    def __init__(self, variant: Variant, arguments: Arguments, position: Size) -> None:
        self.variant, self.arguments, self.tensors = variant, arguments, arguments.system
        self.y, u, v = arguments.data.values()
        self._pick(position)
        with ir.prologue():
            self.T = self.y.shape[1]
            n = self.n = variant.states or self.tensors["A"].shape[2]
            N = self.N = variant.observed or self.y.shape[2]
            self.first = arguments.initial_time - 1
            self.tape_length: Size = 1 if variant.job in FORWARD_ONLY else arguments.segment
        self.columns = self.coupled = Subset(n)  # the states of `kalman.types.Wanted`
        if variant.sparse:
            self.A, self.At, self.Q = A, At, Q = Sparse(n), Sparse(n), Sparse(n)
            A.bands, At.bands = Bands(A.listed, At.listed), Bands(At.listed, A.listed)
            Q.bands = Bands(Q.listed, Q.listed) if variant.job == "smooth" else None
            if variant.job in SELECTIVE:
                self.columns, self.coupled = (Subset(n, *given) for given in arguments.wanted)
        else:
            self.A, self.At, self.Q = matrix(n, n), matrix(n, n), symmetric(n)
        self.C, self.Ct = matrix(N, n), matrix(n, N)
        self.R = symmetric(N) if variant.form == "block" else vector(N)
        tensors, some = self.tensors, variant.inputs
        self.drift = Intercept(tensors["B"], tensors["drift"], u, n, some)
        self.offset = Intercept(tensors["D"], tensors["offset"], v, N, some)
        self.transition_varies = tensors["A"].varies | tensors["Q"].varies
        self.observation_varies = tensors["C"].varies | tensors["R"].varies
        self.drift.read_coefficients(0)
        self.offset.read_coefficients(0)
        self.seen = vector(N).set(0.0)  # 1 where the current row has a value
        self.target = vector(N)  # y_t - D v_t - offset, and finite in the gaps

    def _pick(self, position: Size) -> None:
        arguments = self.arguments
        # Spare lanes repeat the last member, and so write the same results to the same place.
        positions = ir.minimum(ir.ramp(module().lanes) + position, arguments.end - 1)
        self.members = arguments.members.look_up(positions, positions)
        series = arguments.index.look_up(self.members, self.members)
        self.lengths = arguments.lengths.look_up(series, self.y.shape[1])
        for tensor in arguments.system.values():
            tensor.pick(self.members)
        for tensor in arguments.data.values():
            tensor.pick(series)

    def read_transition(self, t: Size, again: Value | bool = False) -> None:
        """Read A and Q, but not a constant A `again`. Products need `prepare_transition`."""
        with when(select(again, self.tensors["A"].varies, True)):
            self.A.fill(lambda i, j: self.tensors["A"][t, i, j])
        self.Q.fill(lambda i, j: self.tensors["Q"][t, i, j])

    def prepare_transition(self, again: bool = False) -> None:
        with when(select(again, self.tensors["A"].varies, True)):
            compress(self.A, self.At.set(self.A.T))
        compress(self.Q)

    def read_observation(self, t: Size) -> None:
        self.C.fill(lambda i, j: self.tensors["C"][t, i, j])
        self.Ct.set(self.C.T)
        R = self.tensors["R"]
        self.R.fill(lambda i, j: R[t, i, j] if self.variant.form == "block" else R[t, j])

    def noise_variance(self, i: Size) -> Value:
        return self.R[i, i] if self.variant.form == "block" else self.R[i]

    def move_to(self, t: Size) -> None:
        """Read the matrices of step t's observation, and of the transition that follows it."""
        with when(self.transition_varies):
            self.read_transition(ir.minimum(t + 1, self.T - 1), again=True)
            self.prepare_transition(again=True)
        with when(self.observation_varies):
            self.read_observation(ir.maximum(t, 0))

    def read_intercept(self, intercept: Intercept, t: Size) -> None:
        row = ir.minimum(ir.maximum(t, 0), self.T - 1)
        with when(intercept.varies):
            intercept.read_coefficients(row)
        intercept.read_regressors(row)

    def read_data(self, t: Size) -> Value:
        """Set `seen` and `target`, and tell whether any lane's gaps differ from the last row's."""
        target, changes = self.target, Variable(0.0, self.target.chunk * module().lanes)
        self.y.read_row(ir.maximum(t, 0), target, self.N)
        chunk = target.chunk
        for _, j in target.places(chunk):
            y = target.read(0, j, chunk)
            there = y.equals(y) & (t >= 0)
            if chunk > 1:
                there &= ir.ramp(chunk) < self.N - j
            seen = select(there, 1.0, 0.0)
            changes.value += abs(seen - self.seen.read(0, j, chunk))
            self.seen.write(0, j, seen, chunk)
            target.write(0, j, select(there, y, 0.0), chunk)
        self.read_intercept(self.offset, t)
        target.add(-(self.offset.regressors @ self.offset.coefficients))
        return ir.across("or", changes.value > 0)
