"""Every number that could have been chosen otherwise, and that bears on accuracy, cost or refusal.

Each is marked as one of three kinds.

- `Derived`: it follows from the reason given, from a definition, or from the arithmetic.
- `Limit`: a bound on size, time or memory. Past it, a job is refused or takes another route.
- `Fitted`: found by trial. `examples/benchmarks/sensitivity.py` halves and doubles each of them.

Sizes hold on level 0, which aims at 1e-3. "The aim" is a level's `accuracy`. Guards against
round-off, and the numbers of a formula, stand where they are used.
"""

from typing import Annotated, NamedTuple, TypeVar

T = TypeVar("T")
Derived = Annotated[T, "derived"]
Limit = Annotated[T, "limit"]
Fitted = Annotated[T, "fitted"]

# ---- Error control

# The factor between the aims of two levels. Their difference is then mostly the coarser's error.
LEVEL_GAIN: Derived[float] = 4.0
# The first level's aim over tol, such that the second usually confirms it.
FIRST_LEVEL: Fitted[float] = 0.6
# The range of that aim: a finer start is out of reach, and a coarser one saves nothing.
FIRST_LEVELS: Limit[tuple[float, float]] = (2e-6, 0.01)
# Levels of one result, which then ends at about the round-off of the finest start.
MAX_LEVELS: Limit[int] = 8


class SafetyFactors(NamedTuple):
    """An error estimate is the largest of three terms, and needs so many `levels`."""

    change: float  # times the difference between the last two levels
    last_change: float  # times the difference before that
    aim: float  # times the last level's aim, since levels can agree by luck
    levels: int


# For each `Smoothness`. A smooth result gains 4 a level, and its estimate counts on less than 3.
SAFETY_FACTORS: Fitted[tuple[SafetyFactors, ...]] = (
    SafetyFactors(0.6, 0.0, 1.0, 2),
    SafetyFactors(0.6, 0.0, 4.0, 2),
    SafetyFactors(0.8, 0.3, 5.0, 3),
)
# The factor on the change for a moment of three or more spikes, whose first levels may gain little.
HIGHER_ORDER_CHANGE: Fitted[float] = 1.0
# The factors of an erratic moment of different neurons' spikes, which starts a level lower.
ROUGH_START: Fitted[SafetyFactors] = SafetyFactors(0.8, 0.15, 5.0, 3)
# On further levels its mesh gains only about this factor each. The bases and the solve of three or
# more neurons, whose cost is at least the rank's fourth power, then tighten no faster.
LATE_GAIN: Fitted[float] = 2.0
# A factor on an estimate that lacks a level. Errors that only halve add up to twice the first.
UNCONFIRMED: Derived[float] = 2.0
# A second-order statistic is a product of two rates, so its bias is twice that of one.
RATE_BIAS: Derived[float] = 2.0
# The same for a rate in time, whose peak may be somewhat above the stationary one.
TRANSIENT_BIAS: Fitted[float] = 1.2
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

# The factor between two steps. With 2, a limit would magnify the meshes' errors five times.
STEP_GAIN: Derived[int] = 4
# Steps of one result. The last is a thousandth of the first.
MAX_STEPS: Limit[int] = 6
# The share of tol for all else on each step. A limit magnifies it by 1.6.
STEP_SHARE: Derived[float] = 0.45
# A factor on the last correction of a limit, which is the estimate of its error. Without it, nearly
# periodic neurons miss by up to twice that.
STEP_SAFETY: Fitted[float] = 2.0
# The first step at tol=1e-3: in membrane time constants, in a further variable's, and in the mean
# times between events that act at once. Another tol changes it by a factor within that range.
STEP_IN_MEMBRANE: Fitted[float] = 0.02
STEP_IN_FILTER: Fitted[float] = 0.5
STEP_EVENTS: Fitted[float] = 2.5
STEP_RANGE: Fitted[tuple[float, float]] = (0.1, 3.0)
# Its white noise is at most this share of the way from reset to threshold.
STEP_NOISE: Fitted[float] = 0.6
# It is at most so many radians of the highest frequency that is asked for.
STEP_RADIANS: Fitted[float] = 0.5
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

# ---- Linear response

# mV. The drive by which a step is differentiated. It moves the voltage by far less than any cell.
DRIVE_DIFFERENCE: Fitted[float] = 0.02
# Times as many atoms for that derivative, where sparse input has drawn amplitudes.
DERIVATIVE_ATOMS: Fitted[int] = 8
# The states allow for at least so many events of the source in a time constant.
PROBE_EVENTS: Fitted[float] = 0.1

# ---- Fitting

# A parameter's first difference, as a share of its size; and the first trust radius, in those.
FIT_STEP: Fitted[float] = 0.01
FIT_RADIUS: Fitted[float] = 30.0
# A difference changes some statistic by so many tols, and none by more than that share.
LEAST_CHANGE: Fitted[float] = 1.0
MOST_CHANGE: Fitted[float] = 0.06
# Differences tried for one derivative, and trial points in all.
STEP_TRIES: Limit[int] = 4
MAX_TRIALS: Limit[int] = 60
# In standard errors, the distance from the minimum that ends the search, and that which will do.
FIT_GOAL: Derived[float] = 0.01
FIT_CONVERGED: Derived[float] = 0.3
# That unit is at least so many times what tol blurs, so that the latter distance covers it.
FIT_BLUR: Derived[float] = 2.0
# A predicted variance is at least this share of its curve's mean, so that no stray count dominates.
LEAST_VARIANCE: Fitted[float] = 0.05
# The least singular value of a scaled Jacobian that central differences can tell from 0, and that
# which one-sided ones can.
INSEPARABLE: Fitted[float] = 3e-3
NEARLY_INSEPARABLE: Fitted[float] = 0.1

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

# Values that it keeps along one axis; the growth of that from level to level; and the most.
ATOMS: Fitted[int] = 300
SIZE_GROWTH: Fitted[float] = 1.3
MAX_ATOMS: Limit[int] = 1500
# Times as many for each further axis, and for the step from a single point.
ATOMS_PER_AXIS: Fitted[int] = 8
POINT_ATOMS: Fitted[int] = 12
# White noise gets the share of them that they are of this number.
GAUSSIAN_ATOMS: Fitted[int] = 1200
# The fewest for a rare number of events.
MIN_ATOMS: Fitted[int] = 24
# The share of them that may stay as they are, and how much lighter than their mean such may be.
HEAVY_SHARE: Fitted[float] = 0.25
HEAVY_RANGE: Fitted[float] = 16.0
# Two laws are added exactly up to so many pairs for each atom that is kept.
EXACT_PAIRS: Fitted[float] = 60.0
# Beyond, atoms with this share of the mass stay, and the rest gets so many times √atoms.
PEAK_MASS: Fitted[float] = 0.03
SMOOTH_ATOMS: Fitted[float] = 4.0
# In a thinned law, an atom with this share of the mass is a jump that really occurs.
REAL_ATOM: Fitted[float] = 0.05
# Atoms for each panel of interpolation: of the shift, of it beside a conductance, and of that.
ATOMS_PER_PANEL: Fitted[float] = 3.0
ATOMS_PER_SHARED_PANEL: Fitted[float] = 8.0
ATOMS_PER_CONDUCTANCE_PANEL: Fitted[float] = 120.0
# Adding the laws of more streams one by one takes over a second, so the light ones are pooled.
MANY_STREAMS: Limit[int] = 64
# A stream with a smaller share of the events is light: it is too rare to make a lattice.
LIGHT_STREAM: Fitted[float] = 1 / 16
# Atoms for the factor on a pooled continuous law, whose product with it is smooth.
FACTOR_ATOMS: Fitted[int] = 64
# Time constants count as about the same within this difference of their logarithms.
ALIKE_TAU: Fitted[float] = 0.2
# mV. A typical driving force, to weigh conductances against currents.
DRIVING_FORCE: Fitted[float] = 30.0
# The least 1 − c that tolerances allow for, so that c = 1 does not ask for the impossible.
MIN_DECORRELATION: Limit[float] = 0.005

# ---- The mesh

# Cubics: a higher degree gains little between the kinks that finite jumps make.
STATES_PER_CELL: Fitted[int] = 4
# The factor on all widths from level to level. With an order of 5, it gains the factor of 4.
CELL_SHRINKAGE: Derived[float] = 0.76
# Widths in units of one step's noise: at threshold, at a floor, and at the reset, if the density
# there matters, if it does not, and if it is followed in time.
AT_THRESHOLD: Fitted[float] = 1.0
AT_FLOOR: Fitted[float] = 0.5
AT_RESET: Fitted[float] = 3.0
AT_PLAIN_RESET: Fitted[float] = 6.0
AT_RELEASE: Fitted[float] = 1.2
# That noise counts as at least this share of the voltage's range.
THINNEST_LAYER: Fitted[float] = 3e-3
# Widths grow by these shares of the distance from there, in the same three cases.
GROWTH: Fitted[float] = 0.6
PLAIN_GROWTH: Fitted[float] = 1.4
RELEASE_GROWTH: Fitted[float] = 0.4
# Widths in units of the free voltage's spread, and of its private part, which is a pair's ridge.
IN_BULK: Fitted[float] = 1.2
ON_RIDGE: Fitted[float] = 3.0
# The most cells that those two ask for.
BULK_CELLS: Fitted[int] = 30
# The width in units of the distance over which the density falls by a factor of e.
ON_SLOPE: Fitted[float] = 3.0
# The most cells that this asks for below the reset and the rest.
TAIL_CELLS: Fitted[int] = 6
# The width in jumps, over the share of the time that two voltages move as one.
WHEN_LOCKED: Fitted[float] = 0.06
# The width in units of a bottleneck's length plus the distance from it.
AT_BOTTLENECK: Fitted[float] = 0.4
# A bottleneck wider than this share of the way from reset to threshold fits the ordinary mesh.
NARROW_BOTTLENECK: Fitted[float] = 0.01
# Up to so many events in a membrane time constant leave the voltage time to creep through it.
RARE_EVENTS: Fitted[float] = 4.0
# Widths in a lattice's periods: the one wanted, and the one that holds nothing of it.
ON_LATTICE: Fitted[float] = 1.1
OFF_LATTICE: Fitted[float] = 1.3
# The most cells for a lattice that a joint system can afford.
LATTICE_CELLS: Limit[int] = 45
# The most bins for a lattice that lasts for ever. Their step is banded, and needs no corrections.
LATTICE_BINS: Limit[int] = 400
# The same where a stage leaves the lattice of the one before, which no other cells get right. The
# rest of MAX_EVOLVING_STATES is left to the refractory period.
BROKEN_LATTICE_BINS: Limit[int] = 1100
# A step fires what lies within its noise of threshold, give or take a part of the lattice's period.
# So the rate ripples by about this much times period over noise, which is taken for 1 at most.
LATTICE_RIPPLE: Derived[float] = 0.4
# A cell with a share x of its width gets x to this power of the states; below that share, one.
DEGREE_POWER: Fitted[float] = 0.6
SLIVER: Fitted[float] = 0.003
# The mesh ends where the density has fallen to the aim, and by a further e to this power.
DEPTH_MARGIN: Fitted[float] = 3.0
# The share of the aim for the table of the drift, in mV.
FLOW_SHARE: Fitted[float] = 0.03
# mV. Where a drift that is still growing exceeds this, that error is relative to it.
FAST_RISE: Fitted[float] = 1.0
# Rounds of refinement by the solution, and the factor by which they may add to the states.
REFINEMENT_ROUNDS: Fitted[int] = 3
REFINEMENT_GROWTH: Fitted[float] = 1.5
# On a smooth solution, the error is under this share of what the highest degree contributes.
LAST_DEGREE: Fitted[float] = 0.05
# States for a refractory period, their growth by level, and the most for sharp intervals.
DELAY_STATES: Fitted[int] = 15
DELAY_GROWTH: Fitted[float] = 1.5
LONGEST_DELAY: Limit[int] = 250
# Up to so many, a state for each step costs no more than it saves.
EXACT_DELAY: Fitted[int] = 24
# Polynomials need half a degree for each radian of a wave, and a tenth more is a margin.
DELAY_STATES_PER_RADIAN: Derived[float] = 0.55

# ---- Lattices, and the edges at discontinuities

# If one value of a step's input is likelier than these, the solution has steps, and lasting atoms.
STEPPED_INPUT: Fitted[float] = 0.15
SPARSE_INPUT: Fitted[float] = 0.5
# The arrival of a spike lays fainter steps bare.
STEPPED_ON_ARRIVAL: Fitted[float] = 0.08
# Standard deviations by which atoms may outrun their mean: a probability of 3e-7.
REACH: Fitted[float] = 5.0
# Logarithms of factors: by which a lattice fades before it stops counting; with its rarity too.
LATTICE_FADED: Fitted[float] = 6.0
LATTICE_UNLIKELY: Fitted[float] = 10.5
# Where ripples cancel, as between two neurons, a lattice counts from a probability of so many aims.
FAINT_LATTICE: Fitted[float] = 100.0
# Jumps of two sizes may share a lattice up to so many times finer.
HARMONICS: Fitted[int] = 5
# The search for runs: the likeliest jumps, the runs followed at once, and the longest.
RUN_JUMPS: Fitted[int] = 50
BEAM: Fitted[int] = 100
MAX_RUN: Limit[int] = 3000
# Runs merge within this share of the blur of one step.
RUN_MERGING: Fitted[float] = 0.5
# Error indicators, in units of: a step's height squared; that times an atom beside it; a front in a
# cell as wide as a jump.
STEP_ERROR: Fitted[float] = 0.25
ATOM_ERROR: Fitted[float] = 0.3
FRONT_ERROR: Fitted[float] = 0.03
# The least height that a step counts for beside a lattice.
IN_PHASE: Fitted[float] = 0.1
# Fronts count where a step has any event with less than this probability.
SPARSE_FRONTS: Fitted[float] = 0.6
# A factor on them on an upswing, where a step decides only when a spike comes, and not whether.
ON_UPSWING: Fitted[float] = 0.003
# Edges at discontinuities, and their growth by level. Larger indicators get more, up to the limit.
EDGES: Fitted[int] = 45
EDGE_GROWTH: Fitted[float] = 1.6
LARGE_INDICATOR: Fitted[float] = 0.1
MAX_EDGES: Limit[int] = 1000

# ---- Further variables

# The aim of the rough solution that sets the ranges of the cells, and how often it may be repeated.
PILOT_ACCURACY: Fitted[float] = 2e-2
PILOT_ROUNDS: Limit[int] = 12
# mV. How far adaptation may take the voltage below where it would be without.
MAX_DEPTH: Limit[float] = 1000.0
# A range ends where Chernoff's bound has fallen to the aim, and by a further e to this power.
RANGE_MARGIN: Fitted[float] = 1.0
# Each further spike of a burst counts as rarer by e to this power.
BURST_RARITY: Fitted[float] = 4.0
# A synaptic variable's widths, in units of its spread and of one event; the same for adaptation.
FURTHER_BULK: Fitted[float] = 1.3
FURTHER_JUMP: Fitted[float] = 0.3
ADAPTATION_BULK: Fitted[float] = 3.0
ADAPTATION_JUMP: Fitted[float] = 1.0
# They shrink by this times √(1 − c), a pair's ridge, and grow by that share of the distance.
FURTHER_RIDGE: Fitted[float] = 2.2
# Below the first 1 − c, the cell at threshold and the Hankel tail shrink with it, down to the
# second. Otherwise pairs at c = 0.9 take one or two levels more, or stop with their peak still off.
TIGHTENS_BELOW: Fitted[float] = 0.3
TIGHTEST_AT: Fitted[float] = 0.08
FURTHER_GROWTH: Fitted[float] = 0.4
# Where the drift at threshold turns, they are this share of those, and grow so.
AT_CROSSING: Fitted[float] = 0.7
CROSSING_GROWTH: Fitted[float] = 0.8
# But they need not be below this share of what another variable blurs that place by.
AT_BLUR: Fitted[float] = 0.7
# Where adaptation stops the firing: its width in the voltage's noise, and the least share of those.
AT_SILENCING: Fitted[float] = 2.5
LEAST_AT_SILENCING: Fitted[float] = 0.1
# If it is idle for this share of the time: its width at 0, in events, and the growth from there.
IDLE: Fitted[float] = 0.01
AT_ZERO: Fitted[float] = 0.1
ZERO_GROWTH: Fitted[float] = 1.5
# Jumps leave a lattice under an adaptation of less spread (mV), or with so few in a time constant.
FAINT_ADAPTATION: Fitted[float] = 0.2
FEW_EVENTS: Fitted[float] = 10.0
# Cells that follow a lattice are this share of its period wide; at 1, the first levels still blur
# it. There are at most so many from reset to threshold, before a level's own factor.
ON_RIPPLES: Fitted[float] = 0.4
RIPPLE_CELLS: Limit[int] = 100
# mV. The error of the drift by which cells are chosen; and in aims, of that which is solved.
ROUGH_DRIFT: Fitted[float] = 0.05
DRIVEN_FLOW_SHARE: Fitted[float] = 0.3
# Filtered input leaves the voltage's density smoother, which widens its cells by this share.
LOOSENING: Fitted[float] = 0.4
# At threshold they are so many layers, each of at least that share of the spread, and grow so.
AT_FILTERED_THRESHOLD: Fitted[float] = 1.5
FILTERED_LAYER: Fitted[float] = 0.02
FILTERED_GROWTH: Fitted[float] = 1.0
# The share of the aim for splitting a step, whose error is the square of a part's pace; the most.
SPLITTING_SHARE: Fitted[float] = 0.1
MAX_PARTS: Limit[int] = 200
# Steps taken at once by a solver, in time constants.
STRIDE: Fitted[float] = 0.15
# The stationary residual, and where a sequence counts as settled, in aims times the rate.
RESIDUAL_SHARE: Fitted[float] = 1e-3
SETTLED: Fitted[float] = 1e-2
# The relative residual of a sum over all steps: far below any aim, and far above round-off.
SUMMED_TOL: Derived[float] = 1e-8
# States of such a neuron; those times the steps of one sequence; and a step's own cost, in states.
MAX_KRONECKER_STATES: Limit[int] = 400_000
MAX_STATE_STEPS: Limit[float] = 3e9
STEP_STATES: Derived[int] = 1500

# ---- The fine chain, for echoes two levels up. Each level doubles its sizes.

# Its cells on the way that the lattice travels.
FINE_CELLS: Fitted[int] = 50
# The most that it takes to hold a lattice. A finer one's ripples are smaller in proportion.
FINE_LATTICE_CELLS: Limit[int] = 900
# With fewer jumps than this, the lattice is sharper and a step cheaper, so it gets more cells.
FEW_JUMPS: Fitted[int] = 70
# The atoms that it follows at once, for how many steps, and in how many pairs with a jump.
FINE_ATOMS: Fitted[int] = 500
FINE_RUN: Fitted[int] = 200
FINE_PAIRS: Fitted[float] = 4e5
# A factor on its cells where ripples from the reset cancel, as it then stays on the chain's level.
MORE_CELLS: Fitted[float] = 2.0
# Atoms merge within this share of the finest lattice, unless their mass is so many aims.
FINE_MERGING: Fitted[float] = 1 / 3
HEAVY_ATOM: Fitted[float] = 100.0
# It runs for so many lives of the lattice: if atoms arrive from the reset, and if they do not.
ECHO_LIFETIMES: Fitted[float] = 2.0
STEP_LIFETIMES: Fitted[float] = 0.6
# It goes on while it differs from the mesh by so many aims. A rate needs fewer steps.
RIPPLE: Fitted[float] = 3.0
STEPS_FOR_RATE: Limit[int] = 2000
# Entries of its step times the steps, which triples by level; the most; and a step's own cost.
FINE_WORK: Limit[float] = 1.5e8
MAX_FINE_WORK: Limit[float] = 1e10
STEP_OVERHEAD: Derived[float] = 2e4
# From a start at a point: the steps without a mesh, and the pairs of atom and jump in one and all.
FIRST_STEPS: Fitted[int] = 50
FIRST_PAIRS: Fitted[float] = 6e4
MAX_FIRST_PAIRS: Limit[float] = 8e7
# The most such steps through a lattice that lasts. Each takes a millisecond or more, on each level.
MAX_FIRST_STEPS: Limit[int] = 5000

# ---- Reduction

# In the norm, a density counts as at most this over the voltage's range; in time, as at least that.
DENSEST: Fitted[float] = 3.0
UNIFORM_DENSITY: Fitted[float] = 0.05
# States that a neuron alone hardly visits can still matter in a volley: their share of the weight.
UNIFORM_SHARE: Fitted[float] = 1e-3
# Among unequal neurons, a step drops only this share of the usual variance; in larger groups, each
# further term costs too much.
AMONG_OTHERS: Fitted[float] = 0.02
MAX_STRICT_NEURONS: Limit[int] = 3
# Groups of shared input within this factor of each other need no tighter truncation.
EVEN_GROUPS: Fitted[float] = 3.0
# The Gramians' tolerance, over the root of the aim: the basis enters the error squared.
GRAMIAN_SHARE: Fitted[float] = 0.3
# The weight of the state after a spike among the Gramian's inputs.
SPIKE_INPUT: Fitted[float] = 1e-3
# What a basis leaves out, in aims: of the Hankel values, and of the snapshots.
HANKEL_TAIL: Fitted[float] = 5.0
# The neurons of a group beyond which volleys make up its voltages' norm, and need a longer basis.
VOLLEY_NEURONS: Fitted[float] = 4.0
SNAPSHOT_TAIL: Fitted[float] = 1.0
# Low-rank Gramians. In the norm of a step's terms, this share of the weight is spread evenly.
EVEN_SHARE: Fitted[float] = 0.02
# A factor on the Hankel tail. Nearly all that was found is kept: finding it is what costs.
LARGE_TAIL: Fitted[float] = 0.03
# What they drop: a share of that tail; so many times as much in Hankel values; in the first term.
GRAMIAN_CUTS: Fitted[float] = 0.3
HANKEL_CUTS: Fitted[float] = 4.0
FIRST_TERM: Fitted[float] = 0.3
# The part of what may be dropped that is put back evenly. Less lets pairs at c = 0.9 resonate, and
# more lowers their peak by more than a level aims at.
DROPPED_SHARE: Fitted[float] = 0.15
# In roots of that share: what a stretch's mean may lose, what may be left of a trajectory, and how
# much the last term may change the sum of the series.
STRETCH_LOSS: Fitted[float] = 0.7
LAST_STRETCH: Fitted[float] = 0.5
LAST_TERM: Fitted[float] = 0.5
# A stretch grows by this factor at most, and is at least the time so far over that number.
STRETCH_GROWTH: Fitted[float] = 1.5
MOST_STRETCHES: Fitted[float] = 15.0
# What is dropped of the shared input's kicks, in units of what may be, over a time constant. It is
# above 1, as small kicks are rough, and soon die.
KICK_CUT: Fitted[float] = 2.0
# Pivots stop at this share of what may be dropped, as many small columns can add up.
PIVOT_SHARE: Fitted[float] = 0.03
# The steps from which on a stretch costs more than projecting on what it has met.
REMEMBERED_STRETCH: Fitted[int] = 8
# Steps spread columns out, and seldom gather them. A projection that grows by more is redone.
SUSPECT_GROWTH: Fitted[float] = 2.0
# The longest trajectory, in time constants; the most terms; and operations for about a minute.
LONGEST_STRETCH: Limit[float] = 100.0
MAX_TERMS: Limit[int] = 80
MAX_GRAMIAN_WORK: Limit[float] = 7e11
# Terms that a series has in any case, by which its work is foreseen.
FEWEST_TERMS: Derived[int] = 5


class TrainNorm(NamedTuple):
    """What counts in the squared norm of a train's coordinates, beside the mass."""

    later: float  # the deviations in all later steps; below 1, or volleys take up the whole norm
    at_once: float  # the outputs themselves


# The norm in general; and for the voltages of neurons without synapses, where it lowers the ranks.
TRAIN_NORM: Fitted[TrainNorm] = TrainNorm(0.64, 0.0)
VOLTAGE_TRAIN_NORM: Fitted[TrainNorm] = TrainNorm(0.36, 0.3)
# The twins' sharing in its Gramians, and their tolerance.
TRAIN_SHARING: Fitted[float] = 0.95
TRAIN_GRAMIANS: Fitted[float] = 1e-3
# A train's tolerance, in aims; and the length beyond which it and those weights shrink.
TRAIN_SHARE: Fitted[float] = 1.0
LONG_TRAIN: Fitted[float] = 16.0
# Spike counts: the power of rarity and the tolerance of the first pass.
PILOT_POWER: Fitted[float] = 0.3
PILOT_TOL: Fitted[float] = 3e-3
# Truncation always errs toward less correlation, so it gets a share of the aim; the start, of that.
COUNT_CUTS: Fitted[float] = 0.5
COUNT_START: Fitted[float] = 0.2
# Cutting one neuron's states, or the step's terms, matters so many times less than cutting ranks.
COUNT_LOOSENESS: Fitted[float] = 3.0
# By the number of neurons, the steps of a window past which a dense system is the quicker.
LOW_RANK_WINDOWS: Limit[dict[int, int]] = {2: 30, 3: 50, 4: 300}
# A factor on the change between levels there, as far tails gain less from a level, and less evenly.
LONG_WINDOW_CHANGE: Fitted[float] = 2.0
# In time constants, the window in which further spikes are quick ones, which need fine states.
SHORT_WINDOW: Fitted[float] = 1.5
# Operations up to which it is stepped through the window: with fewer spikes a neuron than
# RECURRING, and with more. A call of a product costs as much as so many.
STEPPED_COUNTS: Fitted[tuple[float, float]] = (3e11, 4e10)
RECURRING: Fitted[float] = 2.0
PRODUCT_OVERHEAD: Derived[float] = 2e6
# A matrix product with fewer rows takes as long as one with so many, since it reads as much.
FEWEST_ROWS: Fitted[int] = 60
# Beyond, its subspace grows on each side by so many vectors, or that share.
LEAST_CORRECTIONS: Fitted[int] = 8
CORRECTION_SHARE: Fitted[float] = 0.12
# Iterations that make each of those vectors. With the preconditioner alone, more are needed.
CORRECTION_ITERATIONS: Fitted[int] = 4
# What is left of the law's error after such a growth, as a share of the change that it made.
GROWTH_GAIN: Fitted[float] = 0.25
# Finding one of m vectors costs about so many times m³ of those operations.
SUBSPACE_COST: Fitted[float] = 7e3

# ---- Synapses

# A surrogate's rounds of mean-field iteration; in Hz, the rate that they start from, and the least.
SURROGATE_ROUNDS: Fitted[int] = 2
USUAL_RATE: Fitted[float] = 10.0
LEAST_RATE: Fitted[float] = 1.0
# The steps after a spike or an arrival whose sharp features are taken from the unreduced neuron.
SHARP_STEPS: Fitted[int] = 48
# For so many steps' noise below threshold, the cells of a neuron with synapses hold a lattice.
ARRIVAL_DEPTH: Fitted[float] = 2.0
# The cells that follow the steps after an arrival: their width in jumps, and the most on its way.
AFTER_ARRIVAL: Fitted[float] = 0.6
ARRIVAL_CELLS: Limit[int] = 60
# A factor on the Hankel tail. A synapse meets only one neuron's basis, so the error is not squared.
CIRCUIT_TAIL: Fitted[float] = 0.1
# For that reason too, the Gramians' tolerance over the root of the aim. With the usual one, their
# noise pushes a slow direction out of the basis on several levels alike.
CIRCUIT_GRAMIAN_SHARE: Fitted[float] = 0.01
# Without shared input, a further factor on the tail: so few vectors would miss the state that an
# arrival meets.
UNSHARED_TAIL: Fitted[float] = 0.1
# The first factor for the bases of a stage in time.
STAGE_TAIL: Fitted[float] = 0.2
# In aims, the error of a neuron with further variables whose only events are its synapses'.
PATH_BLUR: Fitted[float] = 150.0
# A basis made for a surrogate cannot tell a rate below this share of the surrogate's from none.
UNRESOLVED: Fitted[float] = 1e-5
# Hz. An error below this, one spike in four months, is not worth a warning.
NO_RATE: Limit[float] = 1e-7
# For each spike that arrives in it, so many times more may be dropped of a step's shared terms.
RARE_ARRIVAL: Fitted[float] = 60.0
# What an axon leaves out, in aims, and the share of the shared input that its Gramians ignore.
AXON_TAIL: Fitted[float] = 0.02
AXON_NOISE: Fitted[float] = 0.02
# The weight of the neuron's states beside its later spikes, where voltages are asked for.
AXON_VOLTAGES: Fitted[float] = 1e-3
# The ridge of its regressions, which keeps them from leaning on what hardly varies.
AXON_RIDGE: Fitted[float] = 1e-6
# In a solver's norm, so many of its ages at most weigh as much as the neuron.
AXON_WEIGHT: Fitted[float] = 500.0
# Coordinates up to which it keeps every pattern of spikes, and the most that it may have.
WHOLE_AXON: Limit[int] = 64
MAX_AXON: Limit[int] = 900
# No basis for a voltage has fewer vectors, so that a chain of so few states is not reduced.
LEAST_RANK: Fitted[int] = 12
# Patterns of the spikes that arrive in one step, each of which has terms of its own.
MAX_PATTERNS: Limit[int] = 512
# Products with a circuit's step that its solve and its lags take together.
CIRCUIT_PRODUCTS: Fitted[int] = 200
# A circuit's residual, in units of its operator's tolerance; and the same if it has a loop.
CIRCUIT_RESIDUAL: Fitted[float] = 0.1
LOOP_RESIDUAL: Fitted[float] = 1e-5
# The condition number at which a direct solve has too few digits left.
SINGULAR: Derived[float] = 1e12
# The error of one step of a sequence, in the same units, and the least in single precision.
SEQUENCE_SHARE: Fitted[float] = 0.01
SINGLE_PRECISION: Derived[float] = 3e-7
# That error is relative to what is left of the functional, or to this share of its first size.
FADED: Fitted[float] = 0.1

# ---- Costs, by which a method is chosen

# A balanced basis costs so many solves of twins, and each solve this much beside its products.
BASIS_COST: Fitted[float] = 3.0
SOLVE_OVERHEAD: Fitted[float] = 2e4
# Operations of a dense step past which a train is the quicker: for `joint`, for the start of spike
# counts, which go on as a train, and for `stationary_distribution`.
DENSE_FLOPS: Fitted[float] = 1.5e9
DENSE_COUNT_FLOPS: Fitted[float] = 1e8
DENSE_CHAIN_FLOPS: Fitted[float] = 3e8
# The same for the rates of a circuit, whose other statistics need the dense solution anyway.
DENSE_CIRCUIT_FLOPS: Fitted[float] = 3e9
# The same for a network, at which a hundred steps pass the limit on work.
DENSE_NETWORK_FLOPS: Limit[float] = 2e10
# The most modes of a network's core, and the outcomes to select from in a fraction of a second.
MAX_CORE_MODES: Limit[int] = 4
FEW_OUTCOMES: Limit[int] = 20_000
# The most outcomes of a Gaussian rule, which takes their Gram matrix; and the sweeps that refit it.
GAUSSIAN_OUTCOMES: Limit[int] = 800
RULE_SWEEPS: Fitted[int] = 4
# The most that an outcome's squared norm grows from three modes to all, as a power of e.
RARE_OUTCOME_EXPONENT: Fitted[float] = 8.0
# The most outcomes that `State.operator` lists; and with further variables, whose terms are large.
MAX_LISTED: Limit[int] = 2000
FEW_LISTED: Limit[int] = 12
# States up to which one matrix is factored densely, and up to which one for each outcome is dense.
DENSE_STATES: Limit[int] = 900
SMALL_MESH: Limit[int] = 400
# Entries of a working array, and of a batch of terms, such that they stay in the caches.
BLOCK_ENTRIES: Limit[int] = 2**20
BATCH_ENTRIES: Fitted[int] = 2**17
# Bytes in a tile's column. Fewer skip more zeros, but small products run far below BLAS's rate.
TILE_BYTES: Fitted[int] = 136
# So few zero columns are cheaper to multiply than to skip, and so few products are one tile.
TILE_GAP: Fitted[int] = 6
FEWEST_TILED: Fitted[float] = 1.5e6
# Entries past which laying tiles out would take too much memory.
MAX_TILED: Limit[int] = 2**28
# What an engine keeps of each kind of thing that is quick to make again.
CACHED_BYTES: Limit[float] = 1.5e8
CACHED_ITEMS: Limit[int] = 16

# ---- Solvers

# A joint solve takes about so many iterations, over √(1 − c).
ITERATIONS: Fitted[float] = 10.0
# Its residual may exceed the operator's tolerance by this over √(1 − c), as it is amplified less.
RESIDUAL_LEEWAY: Fitted[float] = 0.7
# The rough operator drops this share of the coupling for each unit of 1 − c, and smaller entries.
ROUGH_SHARE: Fitted[float] = 0.05
ROUGH_FLOOR: Fitted[float] = 1e-5
# What one cycle of GMRES gains on it, and the last factors of the preconditioner that it skips.
CYCLE_GAIN: Fitted[float] = 3e-3
SKIPPED_POWERS: Fitted[int] = 3
# Vectors of a cycle, and their entries in all.
RESTART: Limit[int] = 150
KRYLOV_ENTRIES: Limit[int] = 2**27
# Steps in time: a stride's share of the aim, the first Krylov space, and the strides still to go
# from which on a larger one repays its cost.
KRYLOV_SHARE: Fitted[float] = 0.3
KRYLOV_SPACE: Fitted[int] = 60
FAR_STRIDES: Fitted[int] = 10
# AMEn widens a bond by so many vectors, and by that share of its rank.
LEAST_WIDENING: Fitted[int] = 6
WIDENING: Fitted[float] = 0.3
# It cuts this share of the tolerance, or while far from its goal, that share of the last change.
SWEEP_CUTS: Fitted[float] = 0.5
ROUGH_CUTS: Fitted[float] = 0.03
# Entries of a core up to which its equations are factored, which is then quicker than iterating.
SMALL_CORE: Fitted[int] = 300
# The same where iterations fail, as for an indefinite operator: about a second.
LARGEST_FACTORED: Limit[int] = 3500
# The same for those that a conserved quantity allows, whose equations are sparse.
FACTORED_ENTRIES: Limit[int] = 20_000
# An entry of a sparse product costs as much as so many of a dense one.
SPARSE_COST: Fitted[float] = 20.0
# A core's preconditioner: the ratio of each step to the last, for any chain and for one of many
# terms; and the growth of a probe at which it ends.
EULER_RATIO: Fitted[float] = 12.0
FINE_EULER_RATIO: Fitted[float] = 4.0
EULER_GROWTH: Limit[float] = 10.0
# The share by which a large mode's rates may change before its steps are factored anew.
SAME_FIELD: Fitted[float] = 0.3
# Sampled products: so many times the probes' random estimate is a bound but for a rare draw.
PROBE_SAFETY: Derived[float] = 3.0
# The share of the error that sampling may cause, and the samples beyond the rank.
SAMPLING_SHARE: Fitted[float] = 0.2
OVERSAMPLING: Fitted[int] = 8
# Where solvers give up: iterations, cycles without a preconditioner, sweeps, and in time.
MAX_ITERATIONS: Limit[int] = 2000
MAX_PLAIN_CYCLES: Limit[int] = 30
MAX_SWEEPS: Limit[int] = 60
STALLED_SWEEPS: Limit[int] = 12
MAX_KRYLOV_SPACE: Limit[int] = 200
MAX_PRODUCTS: Limit[int] = 50_000

# ---- Users' Markov chains and linear systems

# The first aim over tol, the next over the last, and the coarsest aim that is of any use.
FIRST_AIM: Fitted[float] = 0.8
NEXT_AIM: Fitted[float] = 0.5
COARSEST_AIM: Fitted[float] = 1e-2
# Entries of a core up to which a sweep's time is mostly overhead, and a far finer aim costs little.
CHEAP_CORE: Fitted[int] = 20_000
# A linear system's residual over its source, whatever the tol. A slow mode with less can be missed.
SOLVE_RESIDUAL: Limit[float] = 1e-3
# The distance of two starts over their aim, within which they have met, and within which one is
# enough from then on.
STARTS_AGREE: Fitted[float] = 100.0
STARTS_MERGE: Fitted[float] = 2.5
# Coordinates are fitted anew while a rough sweep changes a marginal by this share, so many times.
PILOT_CHANGE: Fitted[float] = 0.1
MAX_PILOTS: Limit[int] = 20
# The norm that a distribution may have in plain coordinates, and in weighted ones. Its mass is 1,
# and loses as many digits.
PLAIN_NORM: Fitted[float] = 100.0
WEIGHTED_NORM: Fitted[float] = 1e3
# The factor on its deviations: for each further try at that norm; for a first sweep, times the root
# of the number of modes; and at most, once sweeps without it have been unstable.
SHRINKING: Fitted[float] = 0.8
FIRST_SHRINKING: Fitted[float] = 3.0
SAFE_SHRINKING: Fitted[float] = 0.5
# States up to which a mode's matrices may be made dense.
SMALL_MODE: Limit[int] = 100
# Operations of a direct solve: up to which it is quicker than sweeps, up to which it stands in for
# those that fail (about a minute), and what each state costs beside its arithmetic.
QUICK_ELIMINATION: Fitted[float] = 4e8
MAX_ELIMINATION: Limit[float] = 2e10
PIVOT_COST: Fitted[float] = 2e4
# Entries of an operator up to which it is assembled as one sparse matrix.
MAX_ASSEMBLED: Limit[float] = 2e7
# States of modes that are joined into one, and steps of the search for reachable states.
MAX_JOINED_STATES: Limit[int] = 5000
MAX_DIAGRAM_WORK: Limit[int] = 5_000_000
# The fastest rate over the slowest, from which on cuts are finer and a failure is called stiffness.
STIFF: Limit[float] = 1e4
# A mode's time to settle times the fastest rate, past which sweeps cannot see its slowest change.
MAX_SETTLING: Limit[float] = 1e12
# Operations up to which that time is found, by elimination: about a second a mode.
MAX_SETTLING_WORK: Limit[float] = 5e8
# The ratio of each step toward the long run to the last, whose train must be near enough to start.
LONG_RUN_RATIO: Fitted[float] = 4.0
# States up to which the matrix of a stiff chain is squared for a transient, in half a minute.
MAX_SQUARED: Limit[int] = 2000
# Transients: the states that are written out; and of trains, the steps from which on the long run
# is solved for so as to stop there, and the most steps.
MAX_DENSE_TRANSIENT: Limit[int] = 2_000_000
LONG_TRANSIENT: Fitted[int] = 300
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
