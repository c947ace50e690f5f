// Volume of fluid on triangles; hpc_mcgms/physics/stokes/interface.py and
// hpc_mcgms/transport/volume_of_fluid.py explain the methods. Facet k is opposite vertex k.
#include "arrays.h"

namespace {

using Input = Array<const double, 1>;
using ByFacet = Array<const double, 2>;
using Indices = Array<const int, 2>;
using Corners = Array<const double, 3>;

constexpr double PURE = 1e-10;  // A cell with less of a phase keeps it, and passes on the other alone.
constexpr double JUMP = 0.9;    // Beyond this difference between two cells, their facet is interface.

bool is_mixed(double share) { return share > PURE && share < 1 - PURE; }

void sort(double& a, double& b, double& c) {
  if (a > b) std::swap(a, b);
  if (b > c) std::swap(b, c);
  if (a > b) std::swap(a, b);
}

// The share of a triangle in which the linear function with these values is positive.
double positive_share(double a, double b, double c) {
  sort(a, b, c);
  if (a >= 0) return 1;
  if (c <= 0) return 0;
  return b <= 0 ? c * c / ((c - a) * (c - b)) : 1 - a * a / ((b - a) * (c - a));
}

// The line across a field's gradient that leaves a share of a triangle on its upper side.
struct Line {
  double distance[3], length;

  Line(const double* x, const int* vertex, const double* field, double share) {
    const double ax = x[2] - x[0], ay = x[3] - x[1], bx = x[4] - x[0], by = x[5] - x[1], twice = ax * by - ay * bx;
    const double p = field[vertex[1]] - field[vertex[0]], q = field[vertex[2]] - field[vertex[0]];
    double gx = (p * by - q * ay) / twice, gy = (q * ax - p * bx) / twice;
    if (gx == 0 && gy == 0) gx = 1;
    const double inverse = 1 / std::sqrt(gx * gx + gy * gy);
    const double height[3] = {0, (gx * ax + gy * ay) * inverse, (gx * bx + gy * by) * inverse};
    double a = height[0], b = height[1], c = height[2], level;
    sort(a, b, c);
    const bool top = share * (c - a) < c - b || b == a;
    const double part = top ? c - b : b - a, depth = std::sqrt((top ? share : 1 - share) * (c - a) * part);
    level = top ? c - depth : a + depth;
    length = part > 0 ? std::abs(twice) * depth / ((c - a) * part) : 0;
    for (int k = 0; k < 3; ++k) distance[k] = height[k] - level;
  }
};

void add_at_vertices(Indices cells, Input weights, Input values, Array<double, 1> sums) {
  for (size_t cell = 0; cell < cells.shape(0); ++cell)
    if (const double amount = weights(cell) * values(cell); amount != 0)
      for (int k = 0; k < 3; ++k) sums(cells(cell, k)) += amount;
}

// Add to each vertex its distances from the lines in its cells, times their lengths; and the lengths.
// `shares` has the halo's too.
void add_distances(Corners x, Indices cells, Indices across, Input shares, Input field, Array<double, 2> sums) {
  for (size_t cell = 0; cell < cells.shape(0); ++cell) {
    const double share = shares(cell);
    double jump = 0;
    for (int k = 0; k < 3; ++k)
      if (const double step = across(cell, k) < 0 ? 0 : std::abs(shares(across(cell, k)) - share); step > JUMP) {
        const int i = (k + 1) % 3, j = (k + 2) % 3;
        jump += (step - JUMP) / (1 - JUMP) / 2 * std::hypot(x(cell, i, 0) - x(cell, j, 0), x(cell, i, 1) - x(cell, j, 1));
      }
    if (jump == 0 && !is_mixed(share)) continue;
    const Line line(&x(cell, 0, 0), &cells(cell, 0), field.data(), share);
    for (int k = 0; k < 3; ++k) {
      sums(cells(cell, k), 0) += (line.length + jump) * line.distance[k];
      sums(cells(cell, k), 1) += line.length + jump;
    }
  }
}

// The volume of phase 2 that leaves through each facet, given the whole volumes `swept` outwards.
//
// The velocity in a triangle is uniform, so what passes a facet is a parallelogram. Its tip lies in
// another cell, and is judged by this cell's line too. No cell gives more of a phase than it holds.
void donate(Corners x, Indices cells, Input area, Input shares, Input field, ByFacet swept, Array<double, 2> moved) {
  for (size_t cell = 0; cell < cells.shape(0); ++cell) {
    const double share = shares(cell);
    double out[3], total = 0;
    for (int k = 0; k < 3; ++k) total += out[k] = std::max(swept(cell, k), 0.0);
    if (!is_mixed(share) || total == 0) {
      for (int k = 0; k < 3; ++k) moved(cell, k) = share > 0.5 ? out[k] : 0;
      continue;
    }
    const Line line(&x(cell, 0, 0), &cells(cell, 0), field.data(), share);
    const double* d = line.distance;
    const double back = (swept(cell, 0) * d[0] + swept(cell, 1) * d[1] + swept(cell, 2) * d[2]) / (2 * area(cell));
    double wet[3], given = 0;
    for (int k = 0; k < 3; ++k) {
      const double p = d[(k + 1) % 3], q = d[(k + 2) % 3];
      wet[k] = out[k] == 0 ? 0 : (positive_share(p, q, p + back) + positive_share(q, p + back, q + back)) / 2;
      given += out[k] * wet[k];
    }
    const double second = share * area(cell), first = area(cell) - second;
    for (int k = 0; k < 3; ++k) {
      if (given > second) wet[k] *= second / given;
      else if (total - given > first) wet[k] = 1 - (1 - wet[k]) * first / (total - given);
      moved(cell, k) = out[k] * wet[k];
    }
  }
}

// Change the shares by what has moved. `source` is the entry of `moved` that enters by each facet.
// Only what differs from the cell's own phase counts, so round-off leaves a pure cell pure.
void receive(Indices source, Input area, ByFacet swept, Input moved, Array<double, 1> shares) {
  for (size_t cell = 0; cell < source.shape(0); ++cell) {
    const double own = shares(cell) > 0.5;
    double gain = 0;
    for (int k = 0; k < 3; ++k) {
      const double out = swept(cell, k);
      gain += own * out + (out < 0 ? moved(source(cell, k)) : -moved(3 * cell + k));
    }
    if (std::abs(gain) > 1e-14 * area(cell)) shares(cell) = std::clamp(shares(cell) + gain / area(cell), 0.0, 1.0);
  }
}

}  // namespace

void bind_interface(nb::module_& m) {
  using namespace nb::literals;
  m.def("add_at_vertices", &add_at_vertices, "cells"_a, "weights"_a, "values"_a, "sums"_a.noconvert());
  m.def("add_distances", &add_distances, "x"_a, "cells"_a, "across"_a, "shares"_a, "field"_a, "sums"_a.noconvert());
  m.def("donate", &donate, "x"_a, "cells"_a, "area"_a, "shares"_a, "field"_a, "swept"_a, "moved"_a.noconvert());
  m.def("receive", &receive, "source"_a, "area"_a, "swept"_a, "moved"_a, "shares"_a.noconvert());
}
