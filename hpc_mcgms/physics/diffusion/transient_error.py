"""Error control in time.

The enriched space is built for B = A + M / T, where T is the end time, so that it is right whether
diffusion crosses a cell or the domain by then. It gets a few functions inside each block as well,
which carry the exchange between continua.

A coarse state's error is its difference from the ``KrylovEvolution``, so it includes what earlier
steps left behind. It is checked at the output times, and 1, 2, 4, ... steps after the start and
after each change of a well's rate. Enrichment follows what the space lacks of the worst of these
states. If the space holds a state well and the error is inherited, it follows an earlier stage.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice

import numpy as np

from hpc_mcgms.parallel import log, progress
from hpc_mcgms.physics.diffusion.krylov import DECAYED, KrylovEvolution, centred, mean
from hpc_mcgms.physics.diffusion.model import MOST_ROUNDS, EllipticModel, stalled
from hpc_mcgms.physics.diffusion.transient import CoarseEvolution, Evolution
from hpc_mcgms.substructure.estimate import MARGIN
from hpc_mcgms.substructure.loads import Load, condense_vector
from hpc_mcgms.substructure.subdomain import Subdomain

ACCURACY = 0.1
"""What the Krylov space may miss, as a share of the tolerance. It misses far less in fact."""

LOOSEST = 0.02
"""Above this, a tolerance no longer loosens the Krylov space: errors can be far below it."""

FOLLOWED = 3
"""The worst steps that one round of enrichment follows."""

INHERITED = 0.5
"""An error is inherited if the space lacks less than this share of its square."""

STORED = 1e-15
"""The round-off in a value, as a share of it."""

SOLVED = 1e-12
"""The round-off that solving leaves in a value, as a share of its distance from the background."""

DEPENDENT = 1e-10
"""An interior is left out if the others span all but this share of it."""


@dataclass
class _Lack:
    """The part of an error that is orthogonal to the coarse space by B.

    Attributes:
        residual: B times it, condensed.
        squared: Its squared norm by B.
        whole: That of the whole error.
    """

    residual: Load
    squared: float
    whole: float


@dataclass
class _Trial:
    """A coarse evolution beside the fine one.

    Attributes:
        coarse: The coarse evolution.
        fine: The fine one.
        bubbles: For each block, (n, b) the interiors that the coarse space holds.
        states: The coarse state after each step that is checked.
    """

    coarse: CoarseEvolution
    fine: KrylovEvolution
    bubbles: dict[int, np.ndarray]
    states: dict[int, np.ndarray]

    def gap(self, step: int, stage: int, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A stage's fine solution, and the error of its coarse state; each (n,)."""
        data, u = self.coarse.data, self.coarse.downscale(state)
        e = self.fine.field(step, stage) - u
        if data.model.medium.floating:
            e = centred(data, e)
        return u + e, e

    def errors(self) -> dict[int, tuple[float, float]]:
        """By step, the relative error in the norms of A and of B. Collective.

        A state that is constant but for round-off has no energy. Its error is that by M.
        """
        data, errors, peak = self.coarse.data, {}, 0.0
        comm, roughest = data.model.comm, _trace_of_stiffness(data)
        capacity = comm.allreduce(data.capacity.sum())
        for step, state in progress(self.states.items(), "checking errors"):
            u, e = self.gap(step, 1, state)
            energy, average = self.fine.energies[step], mean(data, u)
            own = [e @ data.stiffness(e), e @ data.mass(e), (u - average) @ data.mass(u - average)]
            by_A, by_M, spread = comm.allreduce(np.array(own))
            noise = STORED * abs(average) + SOLVED * abs(average - self.fine.level)
            if energy <= noise**2 * roughest:
                error = _relative(by_M, spread + average**2 * capacity)
                errors[step] = error, error
                continue
            peak = max(peak, spread)
            size = energy + data.shift * max(spread, DECAYED * peak)
            errors[step] = _relative(by_A, energy), _relative(by_A + data.shift * by_M, size)
        return errors

    def lack(self, step: int, stage: int, state: np.ndarray) -> _Lack:
        """What the coarse space lacks of a stage's fine solution. Collective."""
        data, (_, e) = self.coarse.data, self.gap(step, stage, state)
        model, forces = data.model, data.stiffness(e) + data.shift * data.mass(e)
        whole, load = model.comm.allreduce(e @ forces), condense_vector(model.condensation, forces)
        corrections = model.multiscale.corrections(model.multiscale.skeleton.zeros(), load.trace)
        on_traces, inside = corrections.project(), 0.0
        for number, y in load.interior.items():
            held = model.condensation.subdomains[number].weigh(y) @ self.bubbles[number]
            y -= self.bubbles[number] @ held
            inside += held @ held
        squared = whole - on_traces - model.comm.allreduce(inside)
        return _Lack(Load(corrections.residual, load.interior), squared, whole)

    def greatest_lack(self, steps: Collection[int]) -> _Lack:
        """That among both stages of some steps. Collective."""
        count = max(steps) + 1
        marched = enumerate(progress(islice(self.coarse.states(), count), "tracing errors", count))
        lacks = (
            self.lack(step, i, stage.state)
            for step, stages in marched
            if step in steps
            for i, stage in enumerate(stages)
        )
        return max(lacks, key=lambda lack: lack.squared)


def evolve(data: Evolution, bubbles: dict[int, np.ndarray]) -> tuple[CoarseEvolution, float]:
    """A coarse system within the case's tolerance, and its estimated error. Collective.

    The error is the largest, over the output times, of the relative energy error against the fine
    solution with the same time steps. ``bubbles`` are those that an earlier run has found, if any.
    """
    model, steps = data.model, len(data.rates)
    basis, condensation = model.case.basis, model.condensation
    outputs = (data.outputs[1:] - 1).tolist()
    checked = {*outputs, *(_after_changes(data) if basis.enrich else ())}
    with model.timers("estimate"):
        fine = KrylovEvolution(data, ACCURACY * min(basis.tolerance, LOOSEST))
    if basis.enrich and not model.journal.tables:
        # With the response to the storage, the space holds constants: mass is kept.
        responses = condense_vector(condensation, data.capacity).interior
        for number, y in responses.items():
            subdomain = condensation.subdomains[number]
            bubbles[number] = _orthonormal(subdomain, condensation.bubbles[number], y)
    for _ in range(MOST_ROUNDS):
        with model.timers("coarse"):
            coarse = CoarseEvolution(data, model.space, bubbles)
            marched = enumerate(progress(coarse.states(), "trying time steps", steps))
            states = {step: last.state for step, (_, last) in marched if step in checked}
        with model.timers("estimate"):
            trial = _Trial(coarse, fine, bubbles, states)
            errors = trial.errors()
            excess = {step: max(pair) / basis.tolerance for step, pair in errors.items()}
            worst = max(excess.values()) * basis.tolerance
            log.debug("%d unknowns: error %.3g %%", coarse.system.size, 100 * worst)
            if not basis.enrich or worst <= basis.tolerance:
                return coarse, max(errors[step][0] for step in outputs)
            targets = _targets(trial, excess)
        coarse.system.close()
        for residual, allowed in targets:
            _enrich(model, bubbles, residual, allowed)
        model.offer(lambda: with_bubbles(model, bubbles, {}))
    raise stalled(worst, basis.tolerance)


def with_bubbles(
    model: EllipticModel, bubbles: dict[int, np.ndarray], more: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """For each block, the number of its bubbles, their values at its points, and more numbers."""
    found = {}
    for number, block in model.blocks.items():
        interiors = bubbles.get(number, np.zeros((len(block.vertices), 0)))
        values = model.condensation.extend(number, np.zeros(()), interiors.copy())
        found[number] = np.concatenate([[values.shape[1]], values.ravel(), more.get(number, [])])
    return found


def without_bubbles(
    model: EllipticModel, numbers: dict[int, np.ndarray]
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """The inverse of ``with_bubbles``."""
    bubbles, more = {}, {}
    for number, vector in numbers.items():
        block, count = model.blocks[number], int(vector[0])
        values, more[number] = np.split(vector[1:], [count * len(block.vertices)])
        if count:
            elements = model.forms.stiffness(block.cells)
            loads = elements.multiply(block.layout.dofs, values.reshape(-1, count))
            loads[block.layout.fixed] = 0
            bubbles[number] = model.condensation.subdomains[number].condense(loads)
    return bubbles, more


def _relative(squared: float, size: float) -> float:
    """An error, with the margin of a steady estimate. It covers what the Krylov space misses."""
    return MARGIN * float(np.sqrt(squared / size)) if squared > 0 and size > 0 else 0.0


def _trace_of_stiffness(data: Evolution) -> float:
    """The energy of random values of unit size. Collective."""
    matrices, scale = data.model.forms.diffusion(slice(None))
    traces = np.einsum("maa->m", matrices) * (
        np.ones(len(data.storage)) if scale is None else scale
    )
    return data.model.comm.allreduce(traces.sum())


def _after_changes(data: Evolution) -> list[int]:
    """The 1st, 2nd, 4th, ... step since the start, or since a well's rate last changed."""
    steps = np.arange(len(data.rates))
    changed = np.append(True, ~np.isclose(data.rates[1:], data.rates[:-1], atol=0).all(axis=1))
    since = steps - np.maximum.accumulate(np.where(changed, steps, 0))
    return steps[since & (since + 1) == 0].tolist()


def _targets(trial: _Trial, excess: dict[int, float]) -> list[tuple[Load, float]]:
    """Residuals to enrich for, each with the squared error to aim at. Collective.

    Args:
        trial: The evolutions.
        excess: By step, the error as a multiple of the tolerance.
    """
    failed = sorted((step for step in excess if excess[step] > 1), key=lambda n: -excess[n])
    targets, inherited = [], []
    for step in failed[:FOLLOWED]:
        lack = trial.lack(step, 1, trial.states[step])
        allowed = lack.whole / excess[step] ** 2 / 2
        if lack.squared > allowed:
            targets.append((lack.residual, allowed))
        if lack.squared < INHERITED * lack.whole:
            inherited.append((step, allowed))
    if inherited:
        step, allowed = inherited[0]
        lack = trial.greatest_lack({earlier for earlier in trial.states if earlier <= step})
        if lack.squared < allowed:  # The cause lies between the steps that are checked.
            lack = trial.greatest_lack(range(step + 1))
        targets.append((lack.residual, lack.squared / excess[step] ** 2 / 2))
    return targets


def _enrich(
    model: EllipticModel, bubbles: dict[int, np.ndarray], residual: Load, allowed: float
) -> None:
    """Add the responses to a residual, on the traces and inside blocks, where they are large."""
    share = allowed / (2 * (model.grid.owner >= 0).sum())
    model.multiscale.enrich(residual.trace, allowed)
    for number, y in residual.interior.items():
        subdomain = model.condensation.subdomains[number]
        if y @ subdomain.weigh(y) > share:
            bubbles[number] = _orthonormal(subdomain, bubbles[number], y)


def _orthonormal(subdomain: Subdomain, *interiors: np.ndarray) -> np.ndarray:
    """Independent interiors of unit energy that span the given ones, by Gram-Schmidt twice."""
    basis = np.zeros((len(subdomain.layout.role), 0))
    for y in np.column_stack(interiors).T:
        before = y @ subdomain.weigh(y)
        for _ in range(2):
            y = y - basis @ (subdomain.weigh(y) @ basis)
        if (energy := y @ subdomain.weigh(y)) > DEPENDENT**2 * before:
            basis = np.column_stack([basis, y / np.sqrt(energy)])
    basis[subdomain.layout.fixed] = 0
    return basis
