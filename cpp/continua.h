// The continua of small blocks of voxels, found by pairing sites, and their coarse matrix.
#pragma once

#include "sparse.h"
#include "stencil.h"

// The lumped matrix: each site's tie to the next along every axis.
struct Network {
  Tiles tiles;
  int dim;
  const float* ties;

  template <class F>
  void row(int i, F f) const {
    const int tile = i / TILE, lane = i % TILE;
    const int64_t slots = tiles.slots();
    f(i - 1, ties[i - 1]), f(i + 1, ties[i]);
    for (int a = 1; a < dim; ++a) {
      const int before = int(tiles.beside(tile, -(a == 1), -(a == 2))) + lane;
      f(before, ties[a * slots + before]), f(int(tiles.beside(tile, a == 1, a == 2)) + lane, ties[a * slots + i]);
    }
  }
};

// Sets of sites, given by labels. A site with a label of `count` or more is in none.
class Groups {
 public:
  Groups(const Network& network, const int* label, int count, int width)
      : network(network), label(label), first(count, -1), next(network.tiles.slots()), sum(width) {
    for (int i = int(next.size()) - 1; i >= 0; --i)
      if (label[i] < count) next[i] = std::exchange(first[label[i]], i);
  }

  // Give f the summed tie of a group to each label, its own too.
  template <class F>
  void row(int group, F f) {
    for (int i = first[group]; i >= 0; i = next[i]) network.row(i, [&](int j, float w) { sum.add(label[j], w); });
    sum.drain(f);
  }

 private:
  const Network& network;
  const int* label;
  Vector<int> first, next;
  RowSum sum;
};

// Join each of some things to a free neighbour, or failing that to a pair, and return their new
// labels. `mass` becomes that of the pairs. A thing of no mass gets -1.
//
// Two things may share one value if their tie is not below `least` of their reduced mass, since
// relaxation then removes their difference quickly. This keeps continua apart at any contrast.
template <class Row>
Vector<int> pair_up(Row row, Vector<float>& mass, float least) {
  constexpr float TIE = 1.2f;  // A later neighbour must be this much better, which keeps blocks regular.
  const int n = int(mass.size());
  Vector<int> pair(n + 1, -1);
  Vector<float> joined;
  joined.reserve(n);
  for (int i = 0; i < n; ++i) {
    if (pair[i] >= 0 || !(mass[i] > 0)) continue;
    float best = least, best_taken = least;
    int partner = -1, host = -1;
    const float inverse = 1 / mass[i];
    row(i, [&](int j, float w) {
      if (j == i || j >= n || !(w > 0)) return;
      const float quality = w * (inverse + 1 / (pair[j] < 0 ? mass[j] : joined[pair[j]]));
      if (pair[j] < 0 && quality > best) best = quality * TIE, partner = j;
      if (pair[j] >= 0 && quality > best_taken) best_taken = quality, host = pair[j];
    });
    if (partner < 0 && host >= 0) {
      joined[pair[i] = host] += mass[i];
    } else {
      pair[i] = int(joined.size());
      joined.push_back(mass[i] + (partner < 0 ? 0 : mass[partner]));
      if (partner >= 0) pair[partner] = pair[i];
    }
  }
  mass = std::move(joined);
  return pair;
}

// Label the sites by some rounds of pairing, and return the number of labels, which those of no
// mass get. `more` is what the rest of the matrix adds to each one's mass.
inline int aggregate(const Network& network, const float* more, int rounds, float least, int* label) {
  const int slots = int(network.tiles.slots());
  Vector<float> mass(more, more + slots);
  for (int i = GUARD * TILE; i < slots - TILE; ++i) network.row(i, [&](int, float w) { mass[i] += w; });
  Vector<int> pair = pair_up([&](int i, auto f) { network.row(i, f); }, mass, least);
  for (int i = 0; i < slots; ++i) label[i] = pair[i] < 0 ? int(mass.size()) : pair[i];
  for (int round = 1; round < rounds; ++round) {
    Groups groups(network, label, int(mass.size()), int(mass.size()) + 1);
    pair = pair_up([&](int i, auto f) { groups.row(i, f); }, mass, least);
    pair.back() = int(mass.size());
    for (int i = 0; i < slots; ++i) label[i] = pair[label[i]];
  }
  return int(mass.size());
}

// The Galerkin matrix of the labels below `count`, plus another. Sites of the TILE labels from
// `count` on are held at zero.
inline Csr<double> contract(const Network& network, const int* label, int count, CsrView<double> more) {
  Groups groups(network, label, count, count + TILE);
  RowSum sum(more.rows);
  Csr<double> coarse;
  coarse.starts.reserve(more.rows + 1), coarse.reserve(size_t(count) * 16);
  for (int I = 0; I < more.rows; ++I, coarse.end_row()) {
    const bool plain = more.starts[I] == more.starts[I + 1];
    auto put = [&](int J, double a) { plain ? coarse.add(J, a) : sum.add(J, a); };
    if (I < count) {
      double diagonal = 0;
      groups.row(I, [&](int J, double w) {
        if (J == I || !(w > 0)) return;
        diagonal += w;
        if (J < count) put(J, -w);
      });
      put(I, diagonal);
    }
    more.row(I, put);
    sum.drain([&](int J, double a) { coarse.add(J, a); });
  }
  return coarse;
}
