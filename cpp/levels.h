// One stored level of the multilevel solver; hpc_mcgms/linalg/multilevel.py explains the method.
//
// Vectors have this rank's rows, and then the other ranks' that these touch.
#pragma once

#include <numeric>

#include "sparse.h"

class Level {
 public:
  explicit Level(StoredRows&& rows) : A(std::move(rows)), n(A.size()), step(n) {
    // Gauss-Seidel sees other ranks' values too late. Half their weight keeps it convergent.
    for (int i = 0; i < n; ++i) {
      auto row = A.row(i);
      double foreign = 0;
      row.upper([&](int j, double a) { foreign += j >= n ? std::abs(a) : 0; });
      step[i] = row.diagonal > 0 ? 1 / std::max(row.diagonal, (row.diagonal + foreign) / 1.5) : 0;
    }
  }

  int64_t entry_count() const { return A.entry_count(); }

  Csr<double> entries() const {
    Csr<double> all;
    for (int i = 0; i < n; ++i, all.end_row()) whole(i, [&](int j, double a) { all.add(j, a); });
    return all;
  }

  // Each row's strongest tie: to a neighbour, or to the ground, which is its sum.
  //
  // Flat elements have positive entries, and diagonal ties that these cancel. Such rows count as
  // stronger, so that only the true ties pass.
  void strongest(double* largest) const {
    for (int i = 0; i < n; ++i) {
      auto row = A.row(i);
      double most = 0, repelled = 0, ground = row.diagonal;
      off(row, [&](int, double a) { most = std::max(most, -a), repelled = std::max(repelled, a), ground += a; });
      largest[i] = std::max({most, ground, std::min(FLAT * repelled, FLAT * most / 2)});
    }
  }

  // Label the pieces of each block that strong ties join, or -1. Returns their number.
  int aggregate(const double* largest, double theta, int* label) const {
    auto strong = [&](int i, int j, double a) { return -a > theta * std::max(largest[i], largest[j]); };
    Vector<int> parent(n);
    std::iota(parent.begin(), parent.end(), 0);
    auto root = [&](int i) {
      while (parent[i] != i) i = parent[i] = parent[parent[i]];
      return i;
    };
    Vector<char> joined(n);
    auto join = [&](int i, int j) {
      joined[i] = joined[j] = true;
      i = root(i), j = root(j);
      parent[std::max(i, j)] = std::min(i, j);
    };
    // A block is an unknown with its strong neighbours, if none of them is taken.
    for (int i = 0; i < n; ++i) {
      if (joined[i]) continue;
      auto row = A.row(i);
      bool taken = false;
      off(row, [&](int j, double a) { taken |= j < n && joined[j] && strong(i, j, a); });
      if (!taken) off(row, [&](int j, double a) { if (j < n && strong(i, j, a)) join(i, j); });
    }
    // The rest follow their strongest neighbours, unless relaxation alone settles them.
    Vector<std::pair<int, int>> followers;
    for (int i = 0; i < n; ++i) {
      if (joined[i]) continue;
      auto row = A.row(i);
      double best = 0, ties = 0;
      int leader = -1;
      off(row, [&](int j, double a) {
        const double pull = j >= n || -a <= theta * largest[i] ? 0 : joined[j] ? -a : -a * theta;
        if (pull > best) best = pull, leader = j;
        ties += std::abs(a);
      });
      if (ties > DOMINANT * row.diagonal) followers.emplace_back(i, leader < 0 ? i : leader);
    }
    for (auto [i, leader] : followers) join(i, leader);
    int count = 0;
    for (int i = 0; i < n; ++i) label[i] = !joined[i] ? -1 : root(i) == i ? count++ : label[root(i)];
    return count;
  }

  // The pieces' indicators after one Jacobi step on each row's strong ties.
  Csr<float> interpolation(const double* largest, const int* label, int width, double theta,
                           double omega, double least) const {
    Csr<float> P;
    P.starts.reserve(n + 1), P.reserve(size_t(n) * 8);
    RowSum sum(width);
    for (int i = 0; i < n; ++i, P.end_row()) {
      auto row = A.row(i);
      double ground = row.diagonal, ties = 0;
      const double weak = theta * largest[i];
      off(row, [&](int j, double a) {
        ground += a;
        if (-a <= weak) return;
        ties -= a;
        if (label[j] >= 0) sum.add(label[j], -a);
      });
      // Round-off in the sum of a row must not look like a tie to the ground.
      const double total = ties + (ground > ROUND_OFF * row.diagonal ? ground : 0);
      const double weight = total > 0 ? omega / total : 1;
      if (label[i] >= 0) sum.add(label[i], total > 0 ? (1 - omega) / weight : 1);
      double all = 0, kept = 0;
      const size_t first = P.values.size();
      sum.drain([&](int column, double value) {
        all += value *= weight;
        if (value >= least || column == label[i]) kept += value, P.add(column, float(value));
      });
      // Whole multiples of a power of two add up exactly, so a constant stays one at any contrast.
      double done = 0, exact = 0;
      for (size_t k = first; k < P.values.size(); ++k) {
        exact += P.values[k];
        const double wanted = k + 1 == P.values.size() ? all : exact * all / kept;
        const double next = double(int64_t(wanted * QUANTA + 0.5)) / QUANTA;
        P.values[k] = float(next - done), done = next;
      }
    }
    return P;
  }

  // This rank's part of PᵀAP, given P's rows for its own unknowns and for the others'.
  // It is PᵀHP and its transpose, where H is half of A: the lower triangle, and half of the rest.
  Csr<double> galerkin(CsrView<float> own, CsrView<float> ghosts, int width) const {
    const Transposed<float> transposed(own, width);

    // Rows of HP are kept while they are likely to be used again, in a ring of bounded size.
    int64_t capacity = 1 << 16;
    while (capacity < int64_t(n) * 2) capacity *= 2;
    struct Kept { int64_t first = -(int64_t(1) << 62); int count = 0; };
    struct Entry { int column; double value; };
    Vector<Kept> kept(n);
    Vector<Entry> ring;
    ring.reserve(capacity);
    int64_t head = 0;
    RowSum fine(width), coarse(width);
    Csr<double> result;
    result.reserve(size_t(width) * 32);
    for (int I = 0; I < width; ++I, result.end_row()) {
      transposed.row(I, [&](int i, float p) {
        if (kept[i].first < head - capacity) {
          auto times = [&](double a) { return [&fine, a](int J, float q) { fine.add(J, a * q); }; };
          const auto row = A.row(i);
          own.row(i, times(row.diagonal / 2));
          row.lower([&](int j, double a) { own.row(j, times(a)); });
          row.upper([&](int j, double a) { if (j >= n) ghosts.row(j - n, times(a / 2)); });
          kept[i].first = head;
          fine.drain([&](int J, double value) {
            if (head < capacity) ring.push_back({J, value});
            else ring[head & (capacity - 1)] = {J, value};
            ++head;
          });
          kept[i].count = int(head - kept[i].first);
        }
        for (int64_t at = kept[i].first, end = at + kept[i].count; at < end; ++at)
          coarse.add(ring[at & (capacity - 1)].column, p * ring[at & (capacity - 1)].value);
      });
      coarse.drain([&](int J, double value) { result.add(J, value); });
    }
    return plus_transposed(result);
  }

  void multiply(const double* x, double* y) const {
    for (int i = 0; i < n; ++i) y[i] = product(A.row(i), x, i);
  }

  // A forward sweep of Gauss-Seidel from zero.
  void relax_down(const double* b, double* x) const {
    for (int i = 0; i < n; ++i) {
      const Row row = A.row(i);
      x[i] = (b[i] - row.times(x, 0, row.split)) * step[i];
    }
  }

  // Add Pᵀ(b - A x) for the x of that sweep, which has already balanced the lower triangle.
  void restrict_residual(const double* b, const double* x, CsrView<float> P, double* coarse) const {
    for (int i = 0; i < n; ++i) {
      auto row = A.row(i);
      double rest = step[i] > 0 ? (1 / step[i] - row.diagonal) * x[i] : b[i];
      rest -= row.times(x, row.split, row.count);
      P.row(i, [&](int I, float p) { coarse[I] += p * rest; });
    }
  }

  // A backward sweep. The newest values come last, so that one row need not wait for the next.
  void relax_up(const double* b, double* x) const {
    for (int i = n - 1; i >= 0; --i) x[i] += (b[i] - product(A.row(i), x, i)) * step[i];
  }

 private:
  static constexpr double DOMINANT = 0.25;     // Ties below this share of the diagonal barely slow relaxation.
  static constexpr double FLAT = 7;            // A flat box repels by 1/2 of its tie, and its diagonals have 1/4.
  static constexpr double ROUND_OFF = 1e-12;   // Of a row's sum, over its diagonal.
  static constexpr double QUANTA = 1 << 22;    // Multiples of its inverse, up to one, are exact floats.

  using Row = StoredRows::Row;

  StoredRows A;
  int n;
  Vector<double> step;

  template <class F>
  static void off(const Row& row, F f) { row.lower(f), row.upper(f); }

  template <class F>
  void whole(int i, F f) const {
    auto row = A.row(i);
    f(i, row.diagonal), off(row, f);
  }

  static double product(const Row& row, const double* x, int i) { return row.diagonal * x[i] + row.times(x, 0, row.count); }
};
