// Particles on triangles; hpc_mcgms/twophase/particles.py documents the arrays.
//
// Each cell has a fixed number of slots. Nothing that happens to a cell's particles depends on
// their order in its slots, so the particles do not depend on the partition.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <stdexcept>
#include <vector>

namespace nb = nanobind;

namespace {

template <class T, int N>
using Array = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;

constexpr int WALL = -1, OPENING = -2;  // Below these, -3 - k is the k-th cell of another rank.
constexpr int MOST_HOPS = 64;

// A particle between cells. All doubles, so that a list of them is one NumPy array.
struct Traveller {
  double cell, x, y, value, tag, hops;
};

using Travellers = nb::ndarray<nb::numpy, double, nb::ndim<2>>;

// A counter-based generator: the SplitMix64 finaliser of a key and a counter.
uint64_t mix(uint64_t key, uint64_t counter) {
  uint64_t z = key + 0x9e3779b97f4a7c15 * (counter + 1);
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return z ^ z >> 31;
}

struct Cell {
  double x, y, map[4], inverse[4];
  int across[3];

  void to_plane(double xi, double eta, double& px, double& py) const {
    px = x + map[0] * xi + map[1] * eta;
    py = y + map[2] * xi + map[3] * eta;
  }
};

// The slots of one cell: reference coordinates, concentrations and random tags.
struct Slots {
  float *xi, *eta, *value, *tag;
  int32_t& count;

  void put(int k, float a, float b, float c, float t) { xi[k] = a, eta[k] = b, value[k] = c, tag[k] = t; }
};

class Swarm {
 public:
  Swarm(Array<const double, 3> corners, Array<const int32_t, 2> across, Array<const int64_t, 1> ids,
        Array<float, 3> slots, Array<int32_t, 1> counts, uint64_t seed)
      : slots_(slots), counts_(counts), ids_(ids.data(), ids.data() + ids.size()),
        cells_(ids.size()), capacity_(slots.shape(2)), seed_(seed), last_(ids.size()) {
    const size_t m = ids.size();
    if (corners.size() != 6 * m || across.size() != 3 * m || counts.size() != m ||
        slots.size() != 4 * m * capacity_)
      throw std::invalid_argument("The particles' arrays do not fit their cells.");
    for (size_t c = 0; c < m; ++c) {
      const double* p = corners.data() + 6 * c;
      const double a = p[2] - p[0], b = p[4] - p[0], d = p[3] - p[1], e = p[5] - p[1];
      const double det = a * e - b * d;
      cells_[c] = {p[0], p[1], {a, b, d, e}, {e / det, -b / det, -d / det, a / det}, {}};
      std::copy_n(across.data() + 3 * c, 3, cells_[c].across);
    }
  }

  // Scatter `number` particles over each cell, with the cell's value.
  void seed(Array<const double, 1> values, int number) {
    for (size_t c = 0; c < cells_.size(); ++c) {
      Slots s = slots(c);
      for (s.count = 0; s.count < number; ++s.count) draw(c, s, 0, values.data()[c]);
    }
  }

  // One forward Euler step. Returns the particles that have reached other ranks' cells.
  Travellers advect(Array<const double, 3> velocity, double dt, uint64_t step) {
    if (velocity.size() != 12 * cells_.size()) throw std::invalid_argument("Wrong velocity shape.");
    travellers_.clear();
    for (size_t c = 0; c < cells_.size(); ++c) move(c, velocity.data() + 12 * c, dt);
    return settle(step);
  }

  // Take in other ranks' particles. Returns those that pass on.
  Travellers receive(Array<const double, 2> arrivals, uint64_t step) {
    auto* first = reinterpret_cast<const Traveller*>(arrivals.data());
    travellers_.assign(first, first + arrivals.shape(0));
    return settle(step);
  }

  // Refill cells to `least` particles, or inlet cells to `number`, and take the cells' means.
  void project(Array<const double, 1> inlet, int least, int number, uint64_t step,
               Array<double, 1> means) {
    for (size_t c = 0; c < cells_.size(); ++c) {
      Slots s = slots(c);
      const double given = inlet.data()[c];
      if (!std::isnan(given)) {
        std::fill_n(s.value, s.count, float(given));
        for (; s.count < number; ++s.count) draw(c, s, step, given);
      }
      for (const int old = s.count; s.count < least; ++s.count) {
        draw(c, s, step, last_[c]);
        if (old) s.value[s.count] = s.value[nearest(c, s, old)];
      }
      // Floats of [0, 1] add up in doubles without rounding that a float could show.
      double sums[4] = {};
      int k = 0;
      for (; k + 4 <= s.count; k += 4)
        for (int j = 0; j < 4; ++j) sums[j] += s.value[k + j];
      for (; k < s.count; ++k) sums[0] += s.value[k];
      means.data()[c] = float((sums[0] + sums[1] + sums[2] + sums[3]) / s.count);
    }
  }

 private:
  Slots slots(size_t c) {
    float* p = slots_.data() + 4 * capacity_ * c;
    return {p, p + capacity_, p + 2 * capacity_, p + 3 * capacity_, counts_.data()[c]};
  }

  // Put a particle at a random place of the cell, into its next slot.
  void draw(size_t c, Slots& s, uint64_t step, double value) {
    const uint64_t bits = mix(mix(mix(seed_, ids_[c]), step), s.count);
    float a = (bits & 0xffffff) * 0x1p-24f, b = (bits >> 24 & 0xffffff) * 0x1p-24f;
    if (a + b > 1) a = 1 - a, b = 1 - b;
    s.put(s.count, a, b, value, mix(bits, 0) & 0xffffff);
  }

  // Which of the first `old` particles is nearest to the one in the next slot.
  int nearest(size_t c, const Slots& s, int old) const {
    const double* map = cells_[c].map;
    double least = INFINITY;
    int best = 0;
    for (int k = 0; k < old; ++k) {
      const double a = s.xi[k] - s.xi[s.count], b = s.eta[k] - s.eta[s.count];
      const double dx = map[0] * a + map[1] * b, dy = map[2] * a + map[3] * b;
      const double distance = dx * dx + dy * dy;
      if (distance < least || (distance == least && s.value[k] < s.value[best]))
        least = distance, best = k;
    }
    return best;
  }

  // Move a cell's particles, and turn those that leave it into travellers.
  void move(size_t c, const double* v, double dt) {
    const Cell& cell = cells_[c];
    float p[2][6];  // The displacement in reference coordinates, by powers of them.
    for (int a = 0; a < 2; ++a) {
      double w[6];
      for (int n = 0; n < 6; ++n)
        w[n] = dt * (cell.inverse[2 * a] * v[2 * n] + cell.inverse[2 * a + 1] * v[2 * n + 1]);
      p[a][0] = w[0];
      p[a][1] = 4 * w[5] - 3 * w[0] - w[1];
      p[a][2] = 4 * w[4] - 3 * w[0] - w[2];
      p[a][3] = 2 * (w[0] + w[1]) - 4 * w[5];
      p[a][4] = 4 * (w[0] + w[3] - w[4] - w[5]);
      p[a][5] = 2 * (w[0] + w[2]) - 4 * w[4];
    }
    Slots s = slots(c);
    // Whole vectors of slots, so that each particle gets the same arithmetic in any slot.
    typedef float Floats __attribute__((vector_size(16), aligned(4)));
    leaving_.resize(capacity_ + 1);
    int leavers = 0;
    for (int k = 0; k < s.count; k += 4) {
      Floats &xi = *(Floats*)(s.xi + k), &eta = *(Floats*)(s.eta + k);
      const Floats x = xi, y = eta;
      xi = x + (p[0][0] + x * (p[0][1] + x * p[0][3] + y * p[0][4]) + y * (p[0][2] + y * p[0][5]));
      eta = y + (p[1][0] + x * (p[1][1] + x * p[1][3] + y * p[1][4]) + y * (p[1][2] + y * p[1][5]));
      const auto outside = (xi < 0) | (eta < 0) | (xi + eta > 1);
      for (int j = 0; j < 4; ++j) leaving_[leavers] = k + j, leavers -= outside[j];
    }
    while (leavers && leaving_[leavers - 1] >= s.count) --leavers;
    if (leavers && leavers == s.count)  // An emptied cell is refilled with one of its last values.
      last_[c] = s.value[std::min_element(s.tag, s.tag + s.count) - s.tag];
    while (leavers) {
      const int k = leaving_[--leavers], end = --s.count;
      Traveller t{double(c), 0, 0, s.value[k], s.tag[k], 0};
      cell.to_plane(s.xi[k], s.eta[k], t.x, t.y);
      travellers_.push_back(t);
      s.put(k, s.xi[end], s.eta[end], s.value[end], s.tag[end]);
    }
  }

  Travellers settle(uint64_t step) {
    auto* emigrants = new std::vector<Traveller>;
    nb::capsule owner(emigrants, [](void* p) noexcept { delete (std::vector<Traveller>*)p; });
    emigrants->reserve(1);
    for (Traveller& t : travellers_)
      if (!walk(t, step)) emigrants->push_back(t);
    return {emigrants->data(), {emigrants->size(), size_t(6)}, owner};
  }

  // Walk from cell to cell towards a traveller's position. False if that leads to another rank.
  bool walk(Traveller& t, uint64_t step) {
    for (int c = int(t.cell);; ++t.hops) {
      const Cell& cell = cells_[c];
      const double dx = t.x - cell.x, dy = t.y - cell.y;
      const double xi = cell.inverse[0] * dx + cell.inverse[1] * dy;
      const double eta = cell.inverse[2] * dx + cell.inverse[3] * dy;
      const double w[3] = {1 - xi - eta, xi, eta};
      // Cross the facet that the position is farthest behind, but a boundary only if need be.
      int f = w[0] < w[1] ? 0 : 1;
      f = w[2] < w[f] ? 2 : f;
      if (w[f] >= 0) return insert(c, xi, eta, t, step), true;
      if (t.hops >= MOST_HOPS) {
        const double total = std::abs(w[0]) + std::abs(xi) + std::abs(eta);
        return insert(c, std::abs(xi) / total, std::abs(eta) / total, t, step), true;
      }
      for (int g = 0; g < 3; ++g)
        if (w[g] < 0 && is_boundary(cell.across[f]) && !is_boundary(cell.across[g])) f = g;
      const int next = cell.across[f];
      if (next >= 0) c = next;
      else if (next == OPENING) return true;
      else if (next == WALL) reflect(cell, f, w[f], t);
      else return t.cell = -3 - next, ++t.hops, false;
    }
  }

  static bool is_boundary(int across) { return across == WALL || across == OPENING; }

  // Mirror a position in facet f, where its barycentric coordinate is w.
  static void reflect(const Cell& cell, int f, double w, Traveller& t) {
    const double* r = cell.inverse;
    const double gx = f ? r[2 * f - 2] : -r[0] - r[2], gy = f ? r[2 * f - 1] : -r[1] - r[3];
    const double scale = 2 * w / (gx * gx + gy * gy);
    t.x -= scale * gx, t.y -= scale * gy;
  }

  // A full cell keeps the particles whose tags have the least hashes in this step.
  void insert(int c, float xi, float eta, const Traveller& t, uint64_t step) {
    Slots s = slots(c);
    if (s.count < int(capacity_)) return s.put(s.count++, xi, eta, t.value, t.tag);
    int worst = -1;
    uint64_t most = mix(step, uint64_t(t.tag) << 32);
    for (int k = 0; k < s.count; ++k)
      if (const uint64_t hash = mix(step, uint64_t(s.tag[k]) << 32); hash > most)
        most = hash, worst = k;
    if (worst >= 0) s.put(worst, xi, eta, t.value, t.tag);
  }

  Array<float, 3> slots_;
  Array<int32_t, 1> counts_;
  std::vector<int64_t> ids_;
  std::vector<Cell> cells_;
  size_t capacity_;
  uint64_t seed_;
  std::vector<float> last_;
  std::vector<int> leaving_;
  std::vector<Traveller> travellers_;
};

}  // namespace

void bind_particles(nb::module_& m) {
  using nb::arg;
  nb::class_<Swarm>(m, "Swarm")
      .def(nb::init<Array<const double, 3>, Array<const int32_t, 2>, Array<const int64_t, 1>,
                    Array<float, 3>, Array<int32_t, 1>, uint64_t>(),
           arg(), arg(), arg(), arg().noconvert(), arg().noconvert(), arg())
      .def("seed", &Swarm::seed)
      .def("advect", &Swarm::advect)
      .def("receive", &Swarm::receive)
      .def("project", &Swarm::project);
}
