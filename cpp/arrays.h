// NumPy arrays, which are all that crosses into Python.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/tuple.h>

#include <stdexcept>
#include <vector>

#include "sparse.h"

namespace nb = nanobind;

template <class T, int N>
using Array = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Hand a vector's memory over to NumPy.
template <class T, class Allocator>
nb::ndarray<nb::numpy, T> to_numpy(std::vector<T, Allocator>&& values) {
  auto* held = new std::vector<T, Allocator>(std::move(values));
  held->reserve(1);  // An array needs an address, even if it is empty.
  nb::capsule owner(held, [](void* p) noexcept { delete static_cast<std::vector<T, Allocator>*>(p); });
  return {held->data(), {held->size()}, owner};
}

// Sparse rows cross as their starts, columns and values.
template <class T>
using Triple = std::tuple<Array<const int64_t, 1>, Array<const int, 1>, Array<const T, 1>>;

template <class T>
CsrView<T> view(const Triple<T>& matrix) {
  const auto& [starts, columns, values] = matrix;
  require(starts.size() > 0 && size_t(starts(starts.size() - 1)) <= columns.size() &&
              columns.size() == values.size(), "the arrays are no sparse matrix");
  return {int(starts.size()) - 1, starts.data(), columns.data(), values.data()};
}

template <class T>
nb::tuple arrays(Csr<T>&& matrix) {
  return nb::make_tuple(to_numpy(std::move(matrix.starts)), to_numpy(std::move(matrix.columns)),
                        to_numpy(std::move(matrix.values)));
}
