// Bindings of the multilevel solver's kernels, and the assembly of a stored matrix.
#include <nanobind/stl/optional.h>

#include <utility>

#include "arrays.h"
#include "levels.h"

namespace {

using Input = Array<const double, 1>;
using Output = Array<double, 1>;

// The sum of element matrices. Negative unknowns, and entries that are round-off, are left out.
nb::tuple assemble(Array<const int, 2> dofs, Array<const double, 3> matrices, std::optional<Input> scale, int n) {
  const size_t m = dofs.shape(0), k = dofs.shape(1);
  require((matrices.shape(0) == m || matrices.shape(0) == 1) && matrices.shape(1) == k &&
              matrices.shape(2) == k && (!scale || scale->size() == m), "one matrix for each element");
  const int* dof = dofs.data();
  Vector<int64_t> starts(n + 2);
  for (size_t at = 0; at < m * k; ++at) {
    require(dof[at] < n, "an element has an unknown with no row");
    if (dof[at] >= 0) ++starts[dof[at] + 2];
  }
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  Vector<std::pair<uint32_t, uint32_t>> holders(starts.back());
  for (size_t e = 0; e < m; ++e)
    for (size_t a = 0; a < k; ++a)
      if (dof[e * k + a] >= 0) holders[starts[dof[e * k + a] + 1]++] = {uint32_t(e), uint32_t(a)};

  const size_t each = matrices.shape(0) == 1 ? 0 : k * k;
  Csr<double> sum;
  sum.starts.reserve(n + 1), sum.reserve(holders.size() * std::min<size_t>(k, 4));
  RowSum row(n);
  for (int i = 0; i < n; ++i, sum.end_row()) {
    for (int64_t at = starts[i]; at < starts[i + 1]; ++at) {
      const auto [e, a] = holders[at];
      const double *entries = matrices.data() + e * each + a * k, factor = scale ? (*scale)(e) : 1;
      for (size_t b = 0; b < k; ++b)
        if (const int j = dof[e * k + b]; j >= 0 && std::abs(entries[b]) > 1e-15 * entries[a]) row.add(j, factor * entries[b]);
    }
    row.drain([&](int j, double value) { sum.add(j, value); });
  }
  return arrays(std::move(sum));
}

// Two-point volumes without the links in a mask: the pairs of unknowns that are left and their
// transmissibilities, and for each of those links one over the sum of its halves.
nb::tuple eliminate_links(Array<const int, 2> dofs, Array<const double, 2> halves, Array<const bool, 1> gone) {
  const size_t m = dofs.shape(0), links = halves.shape(1), n = gone.size();
  require(halves.shape(0) == m && dofs.shape(1) == links + 1, "one half for each link");
  Vector<int> pairs, first(n, -1);
  Vector<double> whole, inverse(n);
  pairs.reserve(2 * m * links), whole.reserve(m * links);
  for (size_t cell = 0; cell < m; ++cell)
    for (size_t k = 0; k < links; ++k) {
      const int centre = dofs(cell, 0), link = dofs(cell, k + 1);
      require(size_t(link) < n, "a link has no unknown");
      int other = link;
      double t = halves(cell, k);
      if (gone(link)) {
        const double before = inverse[link];
        other = std::exchange(first[link], centre);
        inverse[link] += t, t *= before / inverse[link];
      }
      // A single cell may be its own periodic neighbour.
      if (other >= 0 && other != centre && t > 0) pairs.insert(pairs.end(), {centre, other}), whole.push_back(t);
    }
  for (double& sum : inverse) sum = sum > 0 ? 1 / sum : 0;
  return nb::make_tuple(to_numpy(std::move(pairs)), to_numpy(std::move(whole)), to_numpy(std::move(inverse)));
}

// Add to each link what the centres' values pull it by.
void pull_links(Array<const int, 2> dofs, Array<const double, 2> halves, Input inverse, Output u) {
  for (size_t cell = 0; cell < dofs.shape(0); ++cell) {
    const double value = u(dofs(cell, 0));
    for (size_t k = 0; k < halves.shape(1); ++k) {
      const int link = dofs(cell, k + 1);
      u(link) += halves(cell, k) * inverse(link) * value;
    }
  }
}

void prolong(const Triple<float>& matrix, Input coarse, Output x) {
  const auto P = view(matrix);
  const double* from = coarse.data();
  for (int i = 0; i < P.rows; ++i) {
    double sum = x(i);
    P.row(i, [&](int I, float p) { sum += p * from[I]; });
    x(i) = sum;
  }
}

}  // namespace

void bind_multilevel(nb::module_& m) {
  using namespace nb::literals;
  m.def("assemble", &assemble, "dofs"_a, "matrices"_a, "scale"_a.none(), "n"_a);
  m.def("eliminate_links", &eliminate_links);
  m.def("pull_links", &pull_links, "dofs"_a, "halves"_a, "inverse"_a, "u"_a.noconvert());
  m.def("prolong", &prolong, "P"_a, "coarse"_a, "x"_a.noconvert());
  m.def("stored_level", [](const Triple<double>& own, const Triple<double>& more, int width) -> Level* {
    return new Level(StoredRows(view(own), view(more), width));
  });
  nb::class_<Level>(m, "Level")
      .def("entry_count", &Level::entry_count)
      .def("entries", [](const Level& A) { return arrays(A.entries()); })
      .def("strongest", [](const Level& A, Output largest) { A.strongest(largest.data()); })
      .def("aggregate",
           [](const Level& A, Input largest, double theta, Array<int, 1> label) {
             return A.aggregate(largest.data(), theta, label.data());
           },
           "largest"_a, "theta"_a, "label"_a.noconvert())
      .def("interpolation",
           [](const Level& A, Input largest, Array<const int, 1> label, int width, double theta, double omega, double least) {
             return arrays(A.interpolation(largest.data(), label.data(), width, theta, omega, least));
           })
      .def("galerkin",
           [](const Level& A, const Triple<float>& own, const Triple<float>& ghosts, int width) {
             return arrays(A.galerkin(view(own), view(ghosts), width));
           })
      .def("multiply", [](const Level& A, Input x, Output y) { A.multiply(x.data(), y.data()); })
      .def("relax_down", [](const Level& A, Input b, Output x) { A.relax_down(b.data(), x.data()); })
      .def("restrict_residual",
           [](const Level& A, Input b, Input x, const Triple<float>& P, Output coarse) {
             A.restrict_residual(b.data(), x.data(), view(P), coarse.data());
           })
      .def("relax_up", [](const Level& A, Input b, Output x) { A.relax_up(b.data(), x.data()); });
}
