// The numeric phase: multifrontal L D L^T without pivoting, and sweeps with its factor.
//
// Fronts have tens of rows, where a BLAS call costs more than its arithmetic. Hence these kernels,
// written for vectors of W doubles.
#pragma once

#include <cmath>
#include <cstring>

#include "dissection.h"

template <int W>
struct Lanes {
  typedef double V __attribute__((vector_size(8 * W), aligned(8), may_alias));
};

struct Elements {
  const double* const* matrices;
  const double* scale;  // May be null.
};

template <int W>
class Elimination {
  using V = typename Lanes<W>::V;
  using Four = typename Lanes<4>::V;
  static constexpr int DEPTH = 128;

  const Dissection& plan;
  double* factor;
  std::vector<double> diagonal;
  double shift, negligible;

  // F[i, j] -= sum over q < depth of F[i, q] L[j, q], for j in [from, to) and rows i >= j.
  // F is column-major, and its finished columns hold L D.
  void update(const Front& front, double* F, int from, int to, int depth) {
    const size_t ld = front.stride();
    const int n = front.size();
    V strip[3 * DEPTH];
    for (int q0 = 0; q0 < depth; q0 += DEPTH) {
      const int count = std::min(DEPTH, depth - q0);
      for (int i = from; i < n; i += 3 * W) {
        for (int q = 0; q < count; ++q)
          for (int a = 0; a < 3; ++a) strip[3 * q + a] = *(V*)(F + (q0 + q) * ld + i + a * W);
        for (int j = from; j < std::min(to, i + 3 * W); j += 4) {
          const double* L[4];
          for (int b = 0; b < 4; ++b) L[b] = factor + front.start(std::min(j + b, to - 1)) + q0;
          V sum[4][3] = {};
          for (int q = 0; q < count; ++q)
#pragma GCC unroll 4
            for (int b = 0; b < 4; ++b)
#pragma GCC unroll 3
              for (int a = 0; a < 3; ++a) sum[b][a] += strip[3 * q + a] * L[b][q];
#pragma GCC unroll 4
          for (int b = 0; b < 4; ++b)
            if (j + b < to)
#pragma GCC unroll 3
              for (int a = 0; a < 3; ++a) *(V*)(F + (j + b) * ld + i + a * W) -= sum[b][a];
        }
      }
    }
  }

  void eliminate(const Front& front, double* F) {
    const size_t ld = front.stride();
    const int n = front.size(), p = front.pivots;
    double* inverse = factor + front.first;
    const double* original = diagonal.data() + front.first;
    for (int j0 = 0; j0 < p; j0 += 8) {
      const int j1 = std::min(j0 + 8, p);
      update(front, F, j0, j1, j0);
      for (int j = j0; j < j1; ++j) {
        double *column = F + j * ld, *L = factor + front.start(j);
        for (int q = j0; q < j; ++q) L[q] = F[q * ld + j] * inverse[q];
        for (int i = j0; i < n; i += W) {
          V sum = *(V*)(column + i);
          for (int q = j0; q < j; ++q) sum -= *(V*)(F + q * ld + i) * L[q];
          *(V*)(column + i) = sum;
        }
        const double pivot = column[j] + shift * original[j];
        inverse[j] = std::abs(pivot) > negligible * std::abs(original[j]) ? 1 / pivot : 0;
      }
      for (int i = j1; i < n; ++i) {
        double* L = factor + front.start(i);
        for (int q = j0; q < j1; ++q) L[q] = F[q * ld + i] * inverse[q];
      }
    }
    update(front, F, p, n, p);
  }

  void add_elements(const Front& front, double* F, const Elements& input) {
    for (int i = front.begin; i < front.end; ++i) {
      const int e = plan.elements[i];
      const auto* entry = plan.entries[e].data();
      const int count = int(plan.entries[e].size());
      const double scale = input.scale ? input.scale[e] : 1;
      for (int b = 0; b < count; ++b) {
        const double* from = input.matrices[e] + size_t(entry[b].local) * plan.width[e];
        double* to = F + size_t(entry[b].row) * front.stride();
        for (int a = b; a < count; ++a) to[entry[a].row] += scale * from[entry[a].local];
        diagonal[front.rows[entry[b].row]] += scale * from[entry[b].local];
      }
    }
  }

  // The lower triangle, and what vector tiles overrun. Nothing depends on the rest.
  static void clear(const Front& front, double* F) {
    const size_t ld = front.stride();
    for (int j = 0; j < front.size(); ++j)
      for (size_t i = j / 8 * 8; i < ld; i += W) *(V*)(F + j * ld + i) = V{};
  }

  // Four columns at a time, which share their rows' places. Their corner lands above the diagonal.
  static void add_child(const Front& front, double* F, const Front& child, const double* C) {
    const int count = child.size() - child.pivots;
    const int* row = child.in_parent.data();
    const size_t ld = child.stride();
    auto add = [&](int b, auto columns) {
      const double* from = C + (child.pivots + b) * ld + child.pivots;
      double* to[columns];
      for (int k = 0; k < columns; ++k) to[k] = F + size_t(row[b + k]) * front.stride();
      for (int a = b; a < count;) {
        const size_t i = row[a];
        if (a + 4 <= count && row[a + 3] - row[a] == 3) {
          for (int k = 0; k < columns; ++k) *(Four*)(to[k] + i) += *(const Four*)(from + k * ld + a);
          a += 4;
        } else {
          for (int k = 0; k < columns; ++k) to[k][i] += from[k * ld + a];
          ++a;
        }
      }
    };
    int b = 0;
    for (; b + 4 <= count; b += 4) add(b, std::integral_constant<int, 4>());
    for (; b < count; ++b) add(b, std::integral_constant<int, 1>());
  }

 public:
  Elimination(const Dissection& plan, double* factor, double shift, double negligible)
      : plan(plan), factor(factor), diagonal(plan.order.size()), shift(shift),
        negligible(negligible) {}

  // Depth first, with a parent's front below its child's in the workspace, so nothing is copied.
  void run(const Elements& input, double* workspace, double* schur) {
    struct Visit { const Front* front; double* F; int done; };
    std::vector<Visit> path{{&plan.fronts.back(), workspace, 0}};
    while (!path.empty()) {
      auto [front, F, done] = path.back();
      const size_t extent = size_t(front->stride()) * front->size();
      if (done == 0) clear(*front, F);
      if (front->child[0] >= 0 && done < 2) {
        ++path.back().done;
        path.push_back({&plan.fronts[front->child[done]], F + extent, 0});
        continue;
      }
      if (front->child[0] < 0) add_elements(*front, F, input);
      eliminate(*front, F);
      path.pop_back();
      if (!path.empty()) add_child(*path.back().front, path.back().F, *front, F);
    }
    const Front& root = plan.fronts.back();
    const size_t k = plan.kept, ld = root.stride();
    const double* S = workspace + root.pivots * (ld + 1);
    for (size_t j = 0; j < k; ++j)
      for (size_t i = 0; i < k; ++i) schur[j * k + i] = i < j ? S[i * ld + j] : S[j * ld + i];
  }
};

// x[row] += sign * L[row, :] x[pivots], for the rows [from, to) of a front, which must not depend
// on one another. T is a double, or a vector of right-hand sides.
template <int ROWS, class T>
inline void row_products(const Front& front, const double* factor, int from, double sign, T* x) {
  const double* L = factor + front.start(from);
  const int p = std::min(from, front.pivots);
  const T* pivots = x + front.first;
  T sum[ROWS] = {};
  for (int q = 0; q < p; ++q)
#pragma GCC unroll 8
    for (int b = 0; b < ROWS; ++b) sum[b] += pivots[q] * L[b * p + q];
#pragma GCC unroll 8
  for (int b = 0; b < ROWS; ++b) x[front.rows[from + b]] += sign * sum[b];
}

// The transpose: x[pivots] += sign * L[row, :] x[row].
template <int ROWS, class T>
inline void row_updates(const Front& front, const double* factor, int from, double sign, T* x) {
  const double* __restrict L = factor + front.start(from);
  const int p = std::min(from, front.pivots);
  T value[ROWS];
#pragma GCC unroll 8
  for (int b = 0; b < ROWS; ++b) value[b] = sign * x[front.rows[from + b]];
  // Back-substitution walks down through memory, which processors foresee poorly.
  for (int q = 0; q < ROWS * p; q += 8) __builtin_prefetch((const void*)(uintptr_t(L + q) - 8192));
  T* __restrict pivots = x + front.first;
  for (int q = 0; q < p; ++q) {
    T sum = pivots[q];
#pragma GCC unroll 8
    for (int b = 0; b < ROWS; ++b) sum += value[b] * L[b * p + q];
    pivots[q] = sum;
  }
}

enum Sweep { SOLVE_L, SOLVE_LT, TIMES_L, TIMES_LT };

// Apply L, its transpose or their inverses to x, which is in elimination order.
template <Sweep KIND, class T>
inline void sweep(const Dissection& plan, const double* factor, T* x) {
  constexpr bool ascending = KIND == SOLVE_L || KIND == TIMES_LT;
  constexpr bool transposed = KIND == SOLVE_LT || KIND == TIMES_LT;
  constexpr double sign = KIND == SOLVE_L || KIND == SOLVE_LT ? -1 : 1;
  const int count = int(plan.fronts.size());
  for (int f = 0; f < count; ++f) {
    const Front& front = plan.fronts[ascending ? f : count - 1 - f];
    const int n = front.size(), p = front.pivots;
    if (!transposed) {  // Loads are often zero on most fronts.
      const double *first = (double*)(x + front.first), *last = (double*)(x + front.first + p);
      if (std::all_of(first, last, [](double value) { return value == 0; })) continue;
    }
    auto one = [&](int j) {
      transposed ? row_updates<1, T>(front, factor, j, sign, x)
                 : row_products<1, T>(front, factor, j, sign, x);
    };
    if (ascending) for (int j = 1; j < p; ++j) one(j);
    int j = p;
    for (; j + 8 <= n; j += 8)
      transposed ? row_updates<8, T>(front, factor, j, sign, x)
                 : row_products<8, T>(front, factor, j, sign, x);
    for (; j < n; ++j) one(j);
    if (!ascending) for (j = p - 1; j > 0; --j) one(j);
  }
}
