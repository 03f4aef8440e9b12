"""The limits and derived numbers that bear on accuracy, cost or refusal.

A number that could have been chosen otherwise is marked as one of three kinds.

- `Derived`: it follows from the reason given, from a definition, or from the arithmetic.
- `Limit`: a bound on size, time or memory. Past it, a job is refused or takes another route.
- `Fitted`: found by trial. None is here: each stands beside the algorithm that it tunes.
  `examples/benchmarks/sensitivity.py` halves and doubles each of them.

An "aim" is the relative error that one part of a computation is laid out for. Sizes hold on level
0, which aims at 1e-3. Guards against round-off, and the numbers of a formula, stand where they are
used.
"""

from typing import Annotated, TypeVar

T = TypeVar("T")
Derived = Annotated[T, "derived"]
Limit = Annotated[T, "limit"]
Fitted = Annotated[T, "fitted"]

# ---- Error control

# The factor between the aims of two levels. Their difference is then mostly the coarser's error.
LEVEL_GAIN: Derived[float] = 4.0
# The range of a result's first aim: a finer start is out of reach, and a coarser one saves nothing.
FIRST_LEVELS: Limit[tuple[float, float]] = (2e-6, 0.01)
# The most levels of each part of a result. From the finest start, they end at about round-off.
MAX_LEVELS: Limit[int] = 8
# A factor on an error that no further level confirms. Errors that halve add up to twice the first.
UNCONFIRMED: Derived[float] = 2.0
# A second-order statistic is a product of two rates, so its bias is twice that of one.
RATE_BIAS: Derived[float] = 2.0
# The share of an aim below which a contribution is left out: one decimal digit.
NEGLIGIBLE_SHARE: Derived[float] = 0.1
# With this relative error not even the first bit is known, and a result raises.
MEANINGLESS: Derived[float] = 0.5
# The tightest tol of the solution that judges a user's mesh or basis.
JUDGE_TOL: Limit[float] = 1e-4
# On the user's mesh, jumps and drift are resolved to this, a hundredth of the judge's tolerance.
FIXED_MESH_ACCURACY: Derived[float] = 1e-6
# Where states or basis are given, all else is this much tighter, so that it never shows.
GIVEN_SHARE: Derived[float] = 1e-4

# ---- Continuous time

# The factor between two time steps. With 2, extrapolation would magnify other errors five times.
STEP_GAIN: Derived[int] = 4
# The most time steps that are tried for one result. The last is a thousandth of the first.
MAX_STEPS: Limit[int] = 6
# The share of tol for the other errors on each time step. Extrapolation magnifies them by 1.6.
STEP_SHARE: Derived[float] = 0.45
# A fit's differences may keep a step that has become longer than wanted by this factor.
HELD_STEP: Derived[float] = 1.25
# Steps in a membrane time constant. With more, one step's noise is far below the narrowest cell.
MAX_MEMBRANE_STEPS: Limit[float] = 1e6
# The tightest tol for a pair with hardly any private input. It then takes about a minute.
RIDGE_TOL: Limit[float] = 1e-2
# Steps of a window through which neurons that share input are counted, in under a minute.
MAX_COUNTED_STEPS: Limit[int] = 500
# ms. The bins of an interval density by default.
INTERVAL_BIN: Derived[float] = 0.1

# ---- Fitting

# Differences tried for one derivative, and trial points in all.
STEP_TRIES: Limit[int] = 4
MAX_TRIALS: Limit[int] = 60
# In standard errors, the distance from the minimum that ends the search, and that which will do.
FIT_GOAL: Derived[float] = 0.01
FIT_CONVERGED: Derived[float] = 0.3
# For those distances, a standard error counts as at least so many times what tol blurs.
FIT_BLUR: Derived[float] = 2.0

# ---- What double precision can tell

# A probability of firing in a step that round-off cannot tell from none.
SILENT: Derived[float] = 1e-13
# The share of a product of rates below which a central moment is round-off.
MOMENT_ROUND_OFF: Derived[float] = 1e-7
# A Fano factor or squared CV below this is the round-off of a neuron that fires like a clock.
REGULAR: Derived[float] = 1e-9
# mV. So small a spread is the mesh's own blur of a voltage that stands still.
STILL_VOLTAGE: Derived[float] = 1e-4
# Summed over lags, a joint statistic has this error, times the square of a chain's memory.
SLOW_ROUND_OFF: Derived[float] = 1e-13
# Each squaring of a step doubles the round-off in its mass, which 1e10 steps take to about 1e-5.
MASS_DRIFT: Derived[float] = 1e-3

# ---- What the manual promises of results

# Smaller probabilities of spike counts are held to this one's absolute error.
SMALLEST_COUNT: Derived[float] = 1e-6
# Smaller correlations of intervals or voltages likewise.
SMALL_CORRELATION: Derived[float] = 1e-3
# A density has about so many points by default, and leaves this mass out below them.
GRID_POINTS: Derived[int] = 130
BELOW_GRID: Derived[float] = 2e-6
# Steps: the end of an interval density by default, and of the rates that choose a stage's mesh.
LONGEST_INTERVAL: Limit[int] = 2**17
JUDGED_STEPS: Limit[int] = 2**14

# ---- The law of a step's input

# The most values that it keeps along one axis, on any level.
MAX_ATOMS: Limit[int] = 1500
# Adding the laws of more streams one by one takes over a second, so the light ones are pooled.
MANY_STREAMS: Limit[int] = 64
# The least 1 − c that tolerances allow for, so that c = 1 does not ask for the impossible.
MIN_DECORRELATION: Limit[float] = 0.005

# ---- The mesh

# The factor on all widths from level to level. With an order of 5, it gains the factor of 4.
CELL_SHRINKAGE: Derived[float] = 0.76
# The most cells for a lattice on level 0. Two levels on, they nearly fill a joint system's states.
LATTICE_CELLS: Limit[int] = 100
# The periods of a lattice that the far fewer states of a joint system in time can hold. A
# stationary chain holds a longer one only where blurring it is measured to matter.
SHORT_LATTICE: Limit[int] = 55
# The most bins for a lattice that lasts for ever. Their step is banded, and needs no corrections.
LATTICE_BINS: Limit[int] = 400
# The same where a stage leaves the lattice of the one before, which no other cells get right. The
# rest of MAX_EVOLVING_STATES is left to the refractory period.
BROKEN_LATTICE_BINS: Limit[int] = 1100
# A step fires what lies within its noise of threshold, give or take a part of the lattice's period.
# So the rate ripples by about this much times period over noise, which is taken for 1 at most.
LATTICE_RIPPLE: Derived[float] = 0.4
# The most states for a refractory period on level 0, which only sharp intervals need.
LONGEST_DELAY: Limit[int] = 250
# Polynomials need half a degree for each radian of a wave, and a tenth more is a margin.
DELAY_STATES_PER_RADIAN: Derived[float] = 0.55

# ---- Lattices, and the edges at discontinuities

# The most steps for which a run of jumps, an atom, or the ripples after an arrival are followed.
MAX_RUN: Limit[int] = 3000
# The most edges at discontinuities.
MAX_EDGES: Limit[int] = 1000

# ---- Further variables

# How often the rough solution that sets the ranges of the cells may be repeated.
PILOT_ROUNDS: Limit[int] = 12
# mV. How far adaptation may take the voltage below where it would be without.
MAX_DEPTH: Limit[float] = 1000.0
# The most cells from reset to threshold that follow a lattice, before a level's own factor.
RIPPLE_CELLS: Limit[int] = 100
# The most parts into which the drift of one time step is split.
MAX_PARTS: Limit[int] = 200
# The relative residual of a sum over all steps: far below any aim, and far above round-off.
SUMMED_TOL: Derived[float] = 1e-8
# States of such a neuron; those times the steps of one sequence; and a step's own cost, in states.
MAX_KRONECKER_STATES: Limit[int] = 400_000
MAX_STATE_STEPS: Limit[float] = 3e9
STEP_STATES: Derived[int] = 1500

# ---- The fine chain, and the first steps from a point

# The most cells that hold a lattice. A finer one's ripples are smaller in proportion.
FINE_LATTICE_CELLS: Limit[int] = 900
# The most steps of an interval for which the fine chain corrects a rate.
STEPS_FOR_RATE: Limit[int] = 2000
# Entries of its matrix times its steps: on level 0, and on any level. A step's own cost in entries.
FINE_WORK: Limit[float] = 1.5e8
MAX_FINE_WORK: Limit[float] = 1e10
STEP_OVERHEAD: Derived[float] = 2e4
# The pairs of an atom and a jump that are formed in all steps from a point or from the reset.
MAX_FIRST_PAIRS: Limit[float] = 8e7
# The most such steps through a lattice that lasts. Each takes a millisecond or more, on each level.
MAX_FIRST_STEPS: Limit[int] = 5000

# ---- Reduction

# The most unequal neurons whose transitions drop less than usual. Among more, terms cost too much.
MAX_STRICT_NEURONS: Limit[int] = 3
# The longest trajectory, in time constants; the most terms; and operations for about a minute.
LONGEST_STRETCH: Limit[float] = 100.0
MAX_TERMS: Limit[int] = 80
MAX_GRAMIAN_WORK: Limit[float] = 7e11
# Terms that a series has in any case, by which its work is foreseen.
FEWEST_TERMS: Derived[int] = 5
# The operations that take as long as the mere call of a product.
PRODUCT_OVERHEAD: Derived[float] = 2e6

# ---- Synapses

# The most cells on level 0 that follow the steps after an arrival.
ARRIVAL_CELLS: Limit[int] = 60
# Hz. An error below this, one spike in four months, is not worth a warning.
NO_RATE: Limit[float] = 1e-7
# Coordinates up to which an axon keeps every pattern of spikes, and the most that it may have.
WHOLE_AXON: Limit[int] = 64
MAX_AXON: Limit[int] = 900
# Patterns of the spikes that arrive in one step, each of which has terms of its own.
MAX_PATTERNS: Limit[int] = 512
# The condition number at which a direct solve has too few digits left.
SINGULAR: Derived[float] = 1e12
# The least relative error of one step of a sequence in single precision.
SINGLE_PRECISION: Derived[float] = 3e-7

# ---- Costs, by which a method is chosen

# Operations of a network's dense product, at which a hundred products pass the limit on work.
DENSE_NETWORK_FLOPS: Limit[float] = 2e10
# The most modes of a network's core, and the outcomes to select from in a fraction of a second.
MAX_CORE_MODES: Limit[int] = 4
FEW_OUTCOMES: Limit[int] = 20_000
# The most outcomes of a Gaussian rule, which takes their Gram matrix.
GAUSSIAN_OUTCOMES: Limit[int] = 800
# The most outcomes that `State.operator` lists; and with further variables, whose terms are large.
MAX_LISTED: Limit[int] = 2000
FEW_LISTED: Limit[int] = 12
# States up to which one matrix is factored densely, and up to which one for each outcome is dense.
DENSE_STATES: Limit[int] = 900
SMALL_MESH: Limit[int] = 400
# Entries of a working array, and of a batch of terms, such that they stay in the caches.
BLOCK_ENTRIES: Limit[int] = 2**20
# Entries past which laying tiles out would take too much memory.
MAX_TILED: Limit[int] = 2**28
# What an engine keeps of each kind of thing that is quick to make again.
CACHED_BYTES: Limit[float] = 1.5e8
CACHED_ITEMS: Limit[int] = 16

# ---- Solvers

# Vectors of a Krylov solver's cycle, and their entries in all.
RESTART: Limit[int] = 150
KRYLOV_ENTRIES: Limit[int] = 2**27
# Entries of a train's core up to which its equations are factored if iterations fail: a second.
LARGEST_FACTORED: Limit[int] = 3500
# The same for the entries that a conserved quantity allows, whose sparse equations are factored
# from the start.
FACTORED_ENTRIES: Limit[int] = 20_000
# The growth of a random vector at which a core's preconditioner is unstable, and ends.
EULER_GROWTH: Limit[float] = 10.0
# Sampled products: so many times the probes' random estimate is a bound but for a rare draw.
PROBE_SAFETY: Derived[float] = 3.0
# Where solvers give up: iterations, cycles without a preconditioner, sweeps, and in time.
MAX_ITERATIONS: Limit[int] = 2000
MAX_PLAIN_CYCLES: Limit[int] = 30
MAX_SWEEPS: Limit[int] = 60
STALLED_SWEEPS: Limit[int] = 12
MAX_KRYLOV_SPACE: Limit[int] = 200
MAX_PRODUCTS: Limit[int] = 50_000

# ---- Users' Markov chains and linear systems

# A linear system's residual over its source, whatever the tol. A slow mode with less can be missed.
SOLVE_RESIDUAL: Limit[float] = 1e-3
# Rough sweeps that fit the coordinates anew, and passes over which the mean field's pace is judged.
MAX_PILOTS: Limit[int] = 20
# States up to which a mode's matrices may be made dense.
SMALL_MODE: Limit[int] = 100
# Operations of an elimination that stands in for sweeps: about a minute.
MAX_ELIMINATION: Limit[float] = 2e10
# Entries of an operator up to which it is assembled as one sparse matrix.
MAX_ASSEMBLED: Limit[float] = 2e7
# States of modes that are joined into one, and steps of the search for reachable states.
MAX_JOINED_STATES: Limit[int] = 5000
MAX_DIAGRAM_WORK: Limit[int] = 5_000_000
# The fastest rate over the slowest, from which on cuts are finer and a failure is called stiffness.
STIFF: Limit[float] = 1e4
# A mode's time to settle times the fastest rate, past which sweeps cannot see its slowest change.
MAX_SETTLING: Limit[float] = 1e12
# States up to which the matrix of a stiff chain is squared for a transient, in half a minute.
MAX_SQUARED: Limit[int] = 2000
# Transients: the most states that are written out, and the most rounded steps of a train.
MAX_DENSE_TRANSIENT: Limit[int] = 2_000_000
MAX_ROUNDED_STEPS: Limit[int] = 20_000

# ---- Refusals, as the manual lists them. Each keeps one job to about a minute and a few GB.

# Floating-point operations of one solve.
MAX_WORK: Limit[float] = 2e12
# States of a neuron: alone and in a joint system; the same in time; and on the user's mesh.
MAX_STATES: Limit[int] = 2500
MAX_JOINT_STATES: Limit[int] = 1100
MAX_EVOLVING_STATES: Limit[int] = 1200
MAX_JOINT_EVOLVING_STATES: Limit[int] = 450
MAX_FIXED_STATES: Limit[int] = 20_000
# Entries of all terms of one neuron's step, of a dense core, and of one core of a train.
MAX_STEP_ENTRIES: Limit[float] = 6e7
MAX_CORE: Limit[int] = 6_000_000
MAX_TRAIN_CORE: Limit[int] = 2_000_000
# Neurons that shared input ties together, and the axes of a core that is returned by default.
MAX_COUPLED: Limit[int] = 32
MAX_AXES: Limit[int] = 24
# Steps of a lag or a window, and of a refractory period.
MAX_LAGS: Limit[int] = 2_000_000
MAX_REFRACTORY_STEPS: Limit[int] = 20_000
# Events of one source in a step, and targets of a MIP with drawn amplitudes: it has 2ⁿ subsets.
MAX_EVENTS: Limit[float] = 1e6
MAX_THINNED_TARGETS: Limit[int] = 4
# Voltages of a density.
MAX_GRID_POINTS: Limit[int] = 2000
