import pytest


@pytest.mark.parametrize("ranks", [1, 3])
def test_mesh_exchange_and_output(mpi_script, tmp_path, ranks):
    answer = mpi_script(
        f"""
        import h5py, numpy as np
        from pathlib import Path
        from hpc_mcgms.mesh.box import Box
        from hpc_mcgms.mesh.connectivity import exterior_bits, pieces
        from hpc_mcgms.mesh.fenics import Twin, from_dolfinx
        from hpc_mcgms.io.results.raster import Raster
        from hpc_mcgms.io.results.xdmf import FieldWriter
        answer = []
        for shape, blocks in [((12, 7), (2, 1)), ((6, 5, 4), (2, 2, 2))]:
            mesh, grid = Box((1.0,) * len(shape), shape).share(comm, blocks)
            assert (mesh.stored().locate(grid.lines) == mesh.cell_data["block"]).all()
            mesh = mesh.migrate(mesh.cell_ids % comm.size)
            found = exterior_bits(comm, mesh.cell_type, mesh.point_ids[mesh.cells])
            assert (found == mesh.exterior).all()
            copy = from_dolfinx(Twin(mesh).domain)
            assert comm.allreduce(len(copy.cells)) == np.prod(shape)
            stripes = mesh.cell_ids % 2 == 0
            counts = [
                len(set(sum(comm.allgather(pieces(mesh, stripes, by_facet=f)[stripes].tolist()), [])))
                for f in (False, True)
            ]
            path = Path({str(tmp_path)!r}) / "u.xdmf"
            FieldWriter(path, mesh).write({{"u": mesh.points[:, 0]}}, {{"id": mesh.cell_ids}})
            with h5py.File(path.with_suffix(".h5"), locking=False) as file:
                assert (file["Node/u"][:] == file["mesh/points"][:, 0]).all()
                assert (file["Cell/id"][:] == np.arange(np.prod(shape))).all()
            picture = Raster(mesh, 20).of_points(mesh.points[:, 0])
            assert comm.rank or np.allclose(picture, np.arange(0.5, 20) / 20, atol=1e-6)
            top = comm.allreduce(int((mesh.vertices_on(mesh.boundary("top")) & mesh.shared.owned).sum()))
            answer.append([*counts, top])
        """,
        ranks=ranks,
    )
    assert answer == [[6, 6, 13], [3, 3, 42]]
