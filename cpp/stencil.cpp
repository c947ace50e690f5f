// Bindings of the finest level on voxels.
#include "arrays.h"
#include "continua.h"

namespace {

using Layout = std::tuple<Array<const int, 1>, Array<const int64_t, 1>, int64_t, int64_t>;

Tiles tiles_of(const Layout& layout) {
  const auto& [table, position, row, plane] = layout;
  return {table.data(), position.data(), int(position.size()), row, plane};
}

template <class A>
auto* by_slot(const Tiles& tiles, const A& array) {
  require(int64_t(array.shape(array.ndim() - 1)) == tiles.slots(), "one value for each slot");
  return array.data();
}

Network network_of(const Layout& layout, const Array<const float, 2>& ties) {
  return {tiles_of(layout), int(ties.shape(0)), by_slot(tiles_of(layout), ties)};
}

// The caller keeps the arrays for as long as the stencil.
template <class Real>
Stencil<Real>* make(const Layout& layout, Array<const Real, 2> values, Array<const double, 1> shape, bool at_vertices) {
  const Tiles tiles = tiles_of(layout);
  Stencil<Real>* made = nullptr;
  unrolled<8>([&](auto k) {
    constexpr int D = 2 + k % 2, C = k / 2 % 2 ? D : 1;
    if (shape.size() == D && values.shape(0) == C && at_vertices == k / 4)
      made = new StencilOf<Real, D, k / 4, C>(tiles, by_slot(tiles, values), shape.data());
  });
  require(made, "two or three axes, and one value or one for each");
  return made;
}

template <class Real>
void bind(nb::module_& m, const char* name) {
  using namespace nb::literals;
  using S = Stencil<Real>;
  using In = Array<const Real, 1>;
  using Out = Array<Real, 1>;
  m.def("stencil", &make<Real>, "layout"_a.noconvert(), "values"_a.noconvert(), "shape"_a, "at_vertices"_a);
  nb::class_<S>(m, name)
      .def("multiply", [](const S& A, In x, Out y) { A.multiply(by_slot(A.tiles, x), by_slot(A.tiles, y)); },
           "x"_a, "y"_a.noconvert())
      .def("relax",
           [](const S& A, In b, In step, Out x, bool forwards) {
             A.relax(by_slot(A.tiles, b), by_slot(A.tiles, step), by_slot(A.tiles, x), forwards);
           },
           "b"_a, "step"_a, "x"_a.noconvert(), "forwards"_a)
      .def("restrict_residual",
           [](const S& A, In b, In x, Array<const int, 1> label, Array<double, 1> coarse) {
             A.restrict_residual(by_slot(A.tiles, b), by_slot(A.tiles, x), by_slot(A.tiles, label), coarse.data());
           },
           "b"_a, "x"_a, "label"_a, "coarse"_a.noconvert())
      .def("prolong",
           [](const S& A, In coarse, Array<const int, 1> label, Out x) {
             const int* from = by_slot(A.tiles, label);
             Real* to = by_slot(A.tiles, x);
             for (int64_t i = 0; i < A.tiles.slots(); ++i) to[i] += coarse.data()[from[i]];
           },
           "coarse"_a, "label"_a, "x"_a.noconvert())
      .def("weights",
           [](const S& A, Out diagonal, Array<float, 2> lumped) {
             A.weights(by_slot(A.tiles, diagonal), by_slot(A.tiles, lumped));
           },
           "diagonal"_a.noconvert(), "lumped"_a.noconvert());
}

}  // namespace

void bind_stencil(nb::module_& m) {
  using namespace nb::literals;
  bind<float>(m, "SingleStencil");
  bind<double>(m, "Stencil");
  m.def("aggregate",
        [](const Layout& layout, Array<const float, 2> ties, Array<const float, 1> more, int rounds, float least,
           Array<int, 1> label) {
          const Network network = network_of(layout, ties);
          return aggregate(network, by_slot(network.tiles, more), rounds, least, by_slot(network.tiles, label));
        },
        "layout"_a, "ties"_a, "more"_a, "rounds"_a, "least"_a, "label"_a.noconvert());
  m.def("contract", [](const Layout& layout, Array<const float, 2> ties, Array<const int, 1> label, int count,
                       const Triple<double>& more) {
    const Network network = network_of(layout, ties);
    return arrays(contract(network, by_slot(network.tiles, label), count, view(more)));
  });
}
