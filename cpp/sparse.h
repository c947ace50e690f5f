// Sparse rows: building them, and a symmetric matrix that is stored.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>

#include "memory.h"

template <class T>
struct Csr {
  Vector<int64_t> starts{0};
  Vector<int> columns;
  Vector<T> values;

  void end_row() { starts.push_back(int64_t(columns.size())); }
  void add(int column, T value) { columns.push_back(column), values.push_back(value); }
  void reserve(size_t entries) { columns.reserve(entries), values.reserve(entries); }
};

// The same in memory that Python owns.
template <class T>
struct CsrView {
  int rows;
  const int64_t* starts;
  const int* columns;
  const T* values;

  template <class F>
  void row(int i, F f) const {
    for (int64_t k = starts[i]; k < starts[i + 1]; ++k) f(columns[k], values[k]);
  }
};

template <class T>
class Transposed {
 public:
  Transposed(CsrView<T> matrix, int width) : starts(width + 2), entries(matrix.starts[matrix.rows]) {
    for (size_t k = 0; k < entries.size(); ++k) ++starts[matrix.columns[k] + 2];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (int i = 0; i < matrix.rows; ++i) matrix.row(i, [&](int j, T a) { entries[starts[j + 1]++] = {i, a}; });
  }

  template <class F>
  void row(int j, F f) const {
    for (int64_t k = starts[j]; k < starts[j + 1]; ++k) f(entries[k].first, entries[k].second);
  }

 private:
  Vector<int64_t> starts;
  Vector<std::pair<int, T>> entries;
};

// Sums the entries of one row at a time.
class RowSum {
 public:
  explicit RowSum(int width) : slots(width), used(width + 1) {}

  // Without a branch, which would be mispredicted at every new column.
  void add(int column, double value) {
    Slot& slot = slots[column];
    used[count] = column;
    count += !slot.met;
    slot.met = true;
    slot.sum += value;
  }

  // Give f each column with its sum, and start again.
  template <class F>
  void drain(F f) {
    for (size_t k = 0; k < count; ++k) f(used[k], slots[used[k]].sum), slots[used[k]] = {};
    count = 0;
  }

 private:
  struct Slot {
    double sum = 0;
    bool met = false;
  };
  Vector<Slot> slots;
  Vector<int> used;
  size_t count = 0;
};

// A square matrix plus its transpose.
inline Csr<double> plus_transposed(const Csr<double>& half) {
  const int n = int(half.starts.size()) - 1;
  const CsrView<double> rows{n, half.starts.data(), half.columns.data(), half.values.data()};
  const Transposed<double> columns(rows, n);
  Csr<double> whole;
  whole.reserve(2 * half.columns.size());
  RowSum sum(n);
  for (int i = 0; i < n; ++i, whole.end_row()) {
    auto add = [&](int j, double a) { sum.add(j, a); };
    rows.row(i, add), columns.row(i, add);
    sum.drain([&](int j, double a) { whole.add(j, a); });
  }
  return whole;
}

// A rank's rows of a symmetric matrix. Columns from size() on belong to other ranks.
class StoredRows {
 public:
  // The sum of the first rows of one matrix and the rows of another.
  StoredRows(CsrView<double> own, CsrView<double> more, int width) : centre(more.rows), split(more.rows) {
    off.reserve(own.starts[more.rows] + more.starts[more.rows]);
    off.starts.reserve(more.rows + 1);
    RowSum sum(more.starts[more.rows] ? width : 0);
    Vector<std::pair<int, double>> after;
    for (int i = 0; i < more.rows; ++i) {
      auto put = [&](int j, double a) {
        if (j < i) off.add(j, a);
        else if (j > i) after.emplace_back(j, a);
        else centre[i] = a;
      };
      if (more.starts[i] == more.starts[i + 1]) {
        own.row(i, put);
      } else {
        for (auto part : {own, more}) part.row(i, [&](int j, double a) { sum.add(j, a); });
        sum.drain(put);
      }
      split[i] = int(int64_t(off.columns.size()) - off.starts[i]);
      for (; !after.empty(); after.pop_back()) off.add(after.back().first, after.back().second);
      off.end_row();
    }
  }

  int size() const { return int(centre.size()); }
  int64_t entry_count() const { return off.starts.back() + size(); }

  // lower and upper give f the entries before and after the diagonal.
  struct Row {
    const int* columns;
    const double* values;
    int split, count;
    double diagonal;

    template <class F>
    void lower(F f) const {
      for (int k = 0; k < split; ++k) f(columns[k], values[k]);
    }
    template <class F>
    void upper(F f) const {
      for (int k = split; k < count; ++k) f(columns[k], values[k]);
    }
    // The product of some entries with a vector, in several sums that need not wait for each other.
    double times(const double* x, int from, int to) const {
      double sums[4] = {};
      for (; from + 4 <= to; from += 4)
        for (int k = 0; k < 4; ++k) sums[k] += values[from + k] * x[columns[from + k]];
      for (; from < to; ++from) sums[0] += values[from] * x[columns[from]];
      return (sums[1] + sums[2] + sums[3]) + sums[0];
    }
  };

  Row row(int i) const {
    const int64_t start = off.starts[i];
    return {off.columns.data() + start, off.values.data() + start, split[i], int(off.starts[i + 1] - start), centre[i]};
  }

 private:
  Csr<double> off;
  Vector<double> centre;
  Vector<int> split;
};
