// Short vectors, in the widest registers that the processor is found to have when the code runs.
#pragma once

#include <cstring>
#include <type_traits>
#include <utility>

#pragma GCC diagnostic ignored "-Wpsabi"  // Vectors never leave the functions that are flattened.

template <class Real>
struct Register {
  static constexpr int COUNT = 32 / sizeof(Real);
  typedef Real Vector __attribute__((vector_size(32)));
  typedef std::conditional_t<COUNT == 8, int, long long> Index __attribute__((vector_size(32)));

  static Vector load(const Real* from) {
    Vector v;
    std::memcpy(&v, from, sizeof v);
    return v;
  }
  static void store(Real* to, const Vector& v) { std::memcpy(to, &v, sizeof v); }

  // Lane k takes lane k + By, or zero if there is none.
  template <int By>
  static Vector shifted(const Vector& v) { return pick<By, -1>(v, std::make_integer_sequence<int, COUNT>()); }

  // The even or the odd lanes, with zeros between.
  template <int Parity>
  static Vector alternate(const Vector& v) { return pick<0, Parity>(v, std::make_integer_sequence<int, COUNT>()); }

 private:
  static constexpr int source(int k, int by, int parity) {
    return k + by < 0 || k + by >= COUNT || k % 2 == 1 - parity ? COUNT + k : k + by;
  }
  template <int By, int Parity, int... K>
  static Vector pick(const Vector& v, std::integer_sequence<int, K...>) {
#ifdef __clang__
    return __builtin_shufflevector(v, Vector{}, source(K, By, Parity)...);
#else
    return __builtin_shuffle(v, Vector{}, Index{source(K, By, Parity)...});
#endif
  }
};

// Call f with 0, 1, ..., N - 1 as constants.
template <class F, int... K>
void unrolled(F f, std::integer_sequence<int, K...>) { (f(std::integral_constant<int, K>()), ...); }
template <int N, class F>
void unrolled(F f) { unrolled(f, std::make_integer_sequence<int, N>()); }

template <class F>
__attribute__((flatten)) void on_any_processor(F f) { f(); }

#ifdef __x86_64__
template <class F>
__attribute__((flatten, target("avx2,fma"))) void with_avx2(F f) { f(); }
#endif

// Run a loop, with all that it calls compiled for this processor.
template <class F>
void vectorised(F f) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return with_avx2(f);
#endif
  on_any_processor(f);
}
