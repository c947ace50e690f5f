// Loops over the cells of a mesh that stores no vertices, and the connected pieces of any mesh.
#include "arrays.h"
#include "lanes.h"

namespace {

using Input = Array<const double, 1>;
using Output = Array<double, 1>;

// The point at each site of a brick, each cell's site, and the steps from site to site along the axes.
using Brick = std::tuple<Array<const int, 1>, Array<const int64_t, 1>, Array<const int64_t, 1>>;

// Add the elements' forces to `load`, and set each cell's energy. A cell's matrix is the sum of its
// values times `matrices`. The cells in `odd`, ascending, have the points `theirs`.
template <int K>
void vertex_forces(const Brick& brick, Array<const int64_t, 1> odd, Array<const int, 2> theirs, Array<const double, 2> values,
                   Array<const double, 3> matrices, Input u, Output load, Output energies) {
  const int* table = std::get<0>(brick).data();
  const int64_t* sites = std::get<1>(brick).data();
  int64_t offsets[K] = {};
  for (int k = 0; k < K; ++k)
    for (int a = 0; 1 << a < K; ++a) offsets[k] += (k >> a & 1) * std::get<2>(brick)(a);
  vectorised([&] {
    using L = Register<double>;
    const size_t cells = values.shape(0), parts = values.shape(1);
    const double *x = u.data(), *value = values.data(), *matrix = matrices.data();
    double *forces = load.data(), *energy = energies.data();
    for (size_t cell = 0, next = 0; cell < cells; ++cell) {
      int points[K];
      for (int k = 0; k < K; ++k) points[k] = table[sites[cell] + offsets[k]];
      if (next < odd.size() && size_t(odd(next)) == cell) std::copy_n(&theirs(next++, 0), K, points);
      double rises[K], work = 0;
      bool level = true;
      for (int k = 0; k < K; ++k) rises[k] = x[points[k]] - x[points[0]], level &= rises[k] == 0;
      if (level) continue;
      L::Vector sums[K / 4] = {};
      for (size_t c = 0; c < parts; ++c)
        for (int k = 1; k < K; ++k)
          for (int h = 0; h < K / 4; ++h) sums[h] += value[cell * parts + c] * rises[k] * L::load(matrix + (c * K + k) * K + 4 * h);
      for (int k = 0; k < K; ++k) forces[points[k]] += sums[k / 4][k % 4], work += sums[k / 4][k % 4] * rises[k];
      energy[cell] = work;
    }
  });
}

// The same for the two-point fluxes between cells, whose halves are their values times `shape`.
void centre_forces(const Brick& brick, Array<const double, 2> values, Input shape, Input u, Output load, Output energies) {
  const auto& [table, sites, strides] = brick;
  const size_t each = values.shape(1) > 1;
  for (size_t a = 0; a < strides.size(); ++a)
    for (size_t cell = 0; cell < sites.size(); ++cell) {
      const int other = table(sites(cell) + strides(a));
      if (other < 0 || u(cell) == u(other)) continue;
      const double mine = values(cell, a * each), theirs = values(other, a * each), drop = u(cell) - u(other);
      const double inverse = 1 / (mine + theirs), flux = shape(a) * mine * (theirs * inverse) * drop;
      load(cell) += flux, load(other) -= flux;
      energies(cell) += flux * drop * (theirs * inverse), energies(other) += flux * drop * (mine * inverse);
    }
}

// Join the points of each row. A point's parent is a lesser point of its piece, or itself.
void join_pieces(Array<int, 1> parents, Array<const int, 2> rows) {
  int* parent = parents.data();
  auto root = [&](int i) {
    while (parent[i] != i) i = parent[i] = parent[parent[i]];
    return i;
  };
  for (size_t row = 0; row < rows.shape(0); ++row)
    for (int least = root(rows(row, 0)), k = 1; k < int(rows.shape(1)); ++k) {
      const int other = root(rows(row, k));
      parent[std::max(least, other)] = std::min(least, other);
      least = std::min(least, other);
    }
}

}  // namespace

void bind_voxels(nb::module_& m) {
  using namespace nb::literals;
  m.def("vertex_forces",
        [](const Brick& brick, Array<const int64_t, 1> odd, Array<const int, 2> theirs, Array<const double, 2> values,
           Array<const double, 3> matrices, Input u, Output load, Output energies) {
          (matrices.shape(1) == 4 ? vertex_forces<4> : vertex_forces<8>)(brick, odd, theirs, values, matrices, u, load, energies);
        },
        "brick"_a, "odd"_a, "theirs"_a, "values"_a, "matrices"_a, "u"_a, "load"_a.noconvert(), "energies"_a.noconvert());
  m.def("centre_forces", &centre_forces, "brick"_a, "values"_a, "shape"_a, "u"_a, "load"_a.noconvert(), "energies"_a.noconvert());
  m.def("join_pieces", &join_pieces, "parents"_a.noconvert(), "rows"_a);
  m.def("find_roots", [](Array<int, 1> parent) {
    for (size_t i = 0; i < parent.size(); ++i) parent(i) = parent(parent(i));
  }, "parents"_a.noconvert());
}
