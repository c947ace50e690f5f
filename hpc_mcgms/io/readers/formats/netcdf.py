"""Classic netCDF. netCDF-4 is HDF5."""

import io
from dataclasses import replace
from pathlib import Path

from hpc_mcgms.io.case.common import ArrayKeys
from hpc_mcgms.io.readers import conventions
from hpc_mcgms.io.readers.arrays import choose
from hpc_mcgms.io.readers.axes import arrange
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.text import is_hdf5, read_bytes, reading


class ClassicNetcdf(FieldReader):
    """A variable of a netCDF-3 file."""

    name = "netCDF"
    suffixes = (".nc",)
    keys = ("keyword", "column")

    def claims(self, path: Path, keys: ArrayKeys) -> bool:
        """By its extension, unless it is HDF5."""
        return super().claims(path, keys) and not is_hdf5(path)

    def open(self, request: Request) -> Field:
        """The variable that is asked for, or the only one that is no coordinate."""
        from scipy.io import netcdf_file

        path = request.path
        with reading(path, "netCDF"), netcdf_file(io.BytesIO(read_bytes(path))) as file:
            variables = file.variables
            names = [n for n, v in variables.items() if v.shape and n not in file.dimensions]
            if not request.keyword:
                names = [name for name in names if name not in conventions.BY_PRODUCTS]
            chosen = choose(path, "variable", request.keyword, names)
            variable = variables[chosen]
            axes = [
                conventions.axis(name, vars(variables[name]), variables[name].data)
                if name in variables
                else conventions.axis(name, {}, None)
                for name in variable.dimensions
            ]
            attributes = vars(file) | vars(variable)
            axes = conventions.with_voxel_size(path, axes, attributes)
            conventions.warn_of_other_blocks(path, variable.shape[0], attributes)
            data = variable.data.view(
                conventions.meant_type(chosen, variable.data.dtype, attributes)
            )
            packing = conventions.packing(vars(variable), conventions.NETCDF_FILL)
            found = arrange(str(path), data, data.shape, axes)
            return replace(
                found, packing=conventions.for_type(packing, variable.data.dtype, data.dtype)
            )
