// The finest level on voxels, whose entries are formed from the cells' coefficients as they are used.
// hpc_mcgms/linalg/stencil.py explains the layout.
#pragma once

#include <algorithm>
#include <cstdint>

#include "lanes.h"

constexpr int TILE = 8;   // Sites along x.
constexpr int GUARD = 3;  // Blank tiles at the start. The middle one stands for all that are absent.

struct Tiles {
  const int* table;         // The tile at each place of the brick.
  const int64_t* position;  // The place of each tile.
  int count;                // One more, blank, follows.
  int64_t row, plane;       // Strides of the table.

  int64_t slots() const { return int64_t(count + 1) * TILE; }
  int64_t beside(int tile, int dy, int dz) const {
    return int64_t(TILE) * (dy || dz ? table[position[tile] + dy * row + dz * plane] : tile);
  }
};

template <class Real>
struct Stencil {
  Tiles tiles;

  virtual ~Stencil() = default;
  virtual void multiply(const Real* x, Real* y) const = 0;
  virtual void relax(const Real* b, const Real* step, Real* x, bool forwards) const = 0;
  virtual void restrict_residual(const Real* b, const Real* x, const int* label, double* coarse) const = 0;
  // The diagonal, and each site's tie to the next along every axis in the lumped matrix.
  virtual void weights(Real* diagonal, float* lumped) const = 0;
};

// Multilinear elements if AtVertices, else two-point volumes; with C coefficients in each cell.
//
// A row is a sum of ties times differences, so a constant has no force in any precision.
template <class Real, int D, bool AtVertices, int C>
class StencilOf : public Stencil<Real> {
  using L = Register<Real>;
  using V = typename L::Vector;
  static constexpr int LINES = D == 3 ? 9 : 3, MIDDLE = LINES / 2, CORNERS = 1 << D;

 public:
  // A cell's values lie at its first vertex: κ for elements, 1/κ for volumes. `shape` is a cell's
  // volume over its squared length along each axis.
  StencilOf(Tiles layout, const Real* values, const double* shape) : values(values), slots(layout.slots()) {
    this->tiles = layout;
    for (int a = 0; a < D; ++a) {
      along[a] = Real(shape[a] * (AtVertices ? 2.0 / CORNERS : 2));
      for (int apart = 0; apart < CORNERS; ++apart) {
        double entry = shape[a];
        for (int b = 0; b < D; ++b) entry *= b == a ? (apart >> b & 1 ? 1 : -1) : (apart >> b & 1 ? 1. / 6 : 1. / 3);
        factors[a % C][apart] += Real(entry);
      }
    }
  }

  void multiply(const Real* x, Real* y) const override {
    vectorised([=, self = *this] {
      for (int tile = GUARD; tile < self.tiles.count; ++tile)
        self.parts(tile, [&](const int64_t* at) { L::store(y + at[MIDDLE], -self.pull(at, x).total); });
    });
  }

  // Gauss-Seidel. It takes every other tile of a run first, and every other site of a tile, so that
  // no update waits for the last one. Backwards, the order is the exact reverse.
  void relax(const Real* b, const Real* step, Real* x, bool forwards) const override {
    vectorised([=, self = *this] {
      constexpr int RUN = 16;
      const int count = self.tiles.count, end = (count - GUARD + RUN - 1) / RUN * RUN;
      for (int k = 0; k < end; ++k) {
        const int turn = forwards ? k : end - 1 - k, within = turn % RUN;
        const int tile = GUARD + turn - within + 2 * within % RUN + 2 * within / RUN;
        if (tile >= count) continue;
        self.parts(tile, [&](const int64_t* at) {
          const int64_t i = at[MIDDLE];
          const Pull p = self.pull(at, x);
          const V rest = L::load(b + i) + p.total, s = L::load(step + i);
          const V first = forwards ? L::template alternate<0>(rest * s) : L::template alternate<1>(rest * s);
          const V both = (rest + p.left * L::template shifted<-1>(first) + p.right * L::template shifted<1>(first)) * s;
          L::store(x + i, L::load(x + i) + both);
        }, forwards);
      }
    });
  }

  void restrict_residual(const Real* b, const Real* x, const int* label, double* coarse) const override {
    vectorised([=, self = *this] {
      for (int tile = GUARD; tile < self.tiles.count; ++tile)
        self.parts(tile, [&](const int64_t* at) {
          const V rest = L::load(b + at[MIDDLE]) + self.pull(at, x).total;
          for (int k = 0; k < L::COUNT; ++k) coarse[label[at[MIDDLE] + k]] += rest[k];
        });
    });
  }

  void weights(Real* diagonal, float* lumped) const override {
    vectorised([=, self = *this] {
      for (int tile = GUARD; tile < self.tiles.count; ++tile)
        self.parts(tile, [&](const int64_t* at) {
          V sum{};
          self.ties(at, [&](auto, auto, const V& w) { sum += w; });
          L::store(diagonal + at[MIDDLE], sum);
          unrolled<D>([&](auto a) {
            const V w = self.template edge<a, 1>(at);
            for (int k = 0; k < L::COUNT; ++k) lumped[a * self.slots + at[MIDDLE] + k] = float(w[k]);
          });
        });
    });
  }

 private:
  const Real* values;
  int64_t slots;
  Real along[D], factors[C][CORNERS] = {};

  struct Pull {
    V total, left, right;
  };

  // Give f each register's part of a tile, as the first slots of the lines around it.
  template <class F>
  void parts(int tile, F f, bool forwards = true) const {
    for (int part = 0; part < TILE; part += L::COUNT) {
      int64_t at[LINES];
      const int lane = forwards ? part : TILE - L::COUNT - part;
      unrolled<LINES>([&](auto line) { at[line] = lane + this->tiles.beside(tile, line % 3 - 1, D == 3 ? line / 3 - 1 : 0); });
      f(at);
    }
  }

  V value(const int64_t* at, int c, int dx, int dy, int dz) const {
    return L::load(values + c * slots + at[MIDDLE + dy + 3 * dz] + dx);
  }

  // The sum of one coefficient over the cells that hold both a vertex and that at an offset.
  template <int X, int Y, int Z>
  V around(const int64_t* at, int c) const {
    if constexpr (X == 0) return around<-1, Y, Z>(at, c) + around<1, Y, Z>(at, c);
    else if constexpr (Y == 0) return around<X, -1, Z>(at, c) + around<X, 1, Z>(at, c);
    else if constexpr (Z == 0 && D == 3) return around<X, Y, -1>(at, c) + around<X, Y, 1>(at, c);
    else return value(at, c, -(X < 0), -(Y < 0), -(Z < 0));
  }

  // The lumped tie to the neighbour along an axis.
  template <int A, int Sign>
  V edge(const int64_t* at) const {
    constexpr int X = Sign * (A == 0), Y = Sign * (A == 1), Z = Sign * (A == 2);
    if constexpr (AtVertices) return along[A] * around<X, Y, Z>(at, A % C);
    else return along[A] / (value(at, A % C, 0, 0, 0) + value(at, A % C, X, Y, Z));
  }

  // Give f the line, the step along x and the tie of every neighbour.
  template <class F>
  void ties(const int64_t* at, F f) const {
    unrolled<3 * LINES>([&](auto k) {
      constexpr int X = k % 3 - 1, Y = k / 3 % 3 - 1, Z = D == 3 ? k / 9 - 1 : 0;
      constexpr int APART = (X != 0) | (Y != 0) << 1 | (Z != 0) << 2;
      constexpr std::integral_constant<int, k / 3> line;
      constexpr std::integral_constant<int, X> dx;
      if constexpr (AtVertices && APART) {
        V w = factors[0][APART] * around<X, Y, Z>(at, 0);
        unrolled<C - 1>([&](auto c) { w += factors[c + 1][APART] * around<X, Y, Z>(at, c + 1); });
        f(line, dx, w);
      } else if constexpr (APART == 1 || APART == 2 || APART == 4) {
        f(line, dx, edge<APART / 2, X + Y + Z>(at));
      }
    });
  }

  // -A x, and the ties along x.
  Pull pull(const int64_t* at, const Real* x) const {
    const V centre = L::load(x + at[MIDDLE]);
    V sums[3] = {};
    Pull p;
    ties(at, [&](auto line, auto dx, const V& w) {
      sums[(line + dx + 1) % 3] += w * (L::load(x + at[line] + dx) - centre);
      if constexpr (line == MIDDLE) (dx < 0 ? p.left : p.right) = w;
    });
    p.total = sums[0] + sums[1] + sums[2];
    return p;
  }
};
