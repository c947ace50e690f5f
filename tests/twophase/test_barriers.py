"""A macroscopic flood conserves its saturations behind rock that is nearly tight."""

import numpy as np
import pytest
from twophase_cases import COREY, FLOOD, coarse, run

from hpc_mcgms.errors import SolverError

PUSHED = {"left": {"pressure": 1.0, "concentration": 1.0}, "right": {"pressure": 0.0}}
PUMPED_OUT = FLOOD | {"right": {"velocity": [1.0, 0.0]}}


def barrier(contrast, boundary=FLOOD, blocks=(20, 4), pore_volumes=0.7, **closure):
    """Two slanted seams cross the whole box, with a pocket of rock between them."""
    tight = COREY | {"permeability": COREY["permeability"] / contrast}
    labels = {"formula": "abs(abs(x - 0.4 - 0.4 * y) - 0.15) < 0.06"}
    return coarse(
        closure=COREY | {"labels": labels, "regions": {"1": tight}} | closure,
        boundary=boundary,
        coarse={"blocks": list(blocks)},
        time={"pore_volumes": pore_volumes},
    )


@pytest.mark.parametrize("boundary", [FLOOD, PUSHED, PUMPED_OUT], ids=["fed", "pushed", "pumped"])
def test_a_tighter_barrier_only_slows_the_flood(boundary, caplog):
    """Beyond 10⁶ the rest of the rock no longer resists, so the pattern is the same."""
    loose, tight = (run(barrier(contrast, boundary)) for contrast in (1e6, 1e12))
    assert tight.summary["saturation_defect"] < 1e-6
    S = tight.solution.fields["saturation"]
    assert pytest.approx(loose.solution.fields["saturation"], abs=1e-3) == S
    resistances = [
        result.solution.history["pressure_drop"][0] / result.solution.history["inflow"][0]
        for result in (loose, tight)
    ]
    assert resistances[1] == pytest.approx(1e6 * resistances[0], rel=1e-4)
    assert not caplog.text


@pytest.mark.parametrize(
    "options", [{"gradient": True}, {"pressure": "continua"}, {"blocks": (120, 44)}], ids=str
)
def test_every_flow_model_conserves_them(options):
    assert run(barrier(1e13, pore_volumes=0.02, **options)).summary["saturation_defect"] < 1e-6


def test_round_off_is_named_only_where_the_flow_must_cross(caplog):
    lens = barrier(1e25, PUSHED, pore_volumes=0.1, labels={"formula": "(x > 0.4) * (y < 0.25)"})
    assert run(lens).summary["saturation_defect"] < 1e-6 and not caplog.text
    run(barrier(1e17, PUSHED, pore_volumes=0.05))
    assert caplog.text.count("The permeabilities differ 1e+17 times") == 1


def test_many_pockets_are_balanced_or_else_refused():
    labels = {"formula": "(sin(40 * x) > 0.7) + (sin(45 * y + 9 * x) > 0.8) > 0"}
    options = {"blocks": (80, 30), "pore_volumes": 0.01, "labels": labels}
    assert run(barrier(1e13, **options)).summary["saturation_defect"] < 1e-6
    with pytest.raises(SolverError, match="The permeabilities differ 1e.22 times"):
        run(barrier(1e22, **options))


def test_ranks_agree(mpi_script):
    case = barrier(1e12, blocks=(100, 30), pore_volumes=0.03)
    found = mpi_script(
        f"""
        import hpc_mcgms

        team = comm.Split(int(comm.rank == 0))
        runs = [hpc_mcgms.run({case!r}, c).summary for c in (team, comm)]
        values = [[s["pressure_drop"], s["saturation_defect"]] for s in runs]
        answer = [*comm.allgather(values[0])[:2], values[1]]
        """,
        ranks=3,
    )
    drops, defects = np.transpose(found)
    assert drops == pytest.approx(drops[0], rel=1e-6) and defects.max() < 1e-6
