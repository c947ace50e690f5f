// The amounts of three continua on a coarse grid: their mobilities, fluxes and exchange.
// transport/amounts.py has the equations.
#include <nanobind/stl/function.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>

#include "arrays.h"

namespace {

// The columns of a closure's table, in the order of physics/macroscopic/closure.py.
enum Column {
  MOBILITY, TRAPPED = 3, EXCHANGE, COUPLING, DISPERSION, CAPILLARY, BELOW = 10, ABOVE, COLUMNS
};

using Three = std::array<double, 3>;

struct Block {
  Three share, mobility;  // Of the flux; and each continuum's own.
  double speed;           // The fastest continuum's, over the mean.
  double below, above;    // The fastest wave to any lower, or higher, saturation of phase 2.
  double trapped, exchange, coupling, dispersion, capillary, stiffness;
};

Block look_up(const double* table, size_t points, size_t columns, const double* S) {
  double place = std::clamp(S[1], 0.0, 1.0) * (points - 1);
  size_t row = std::min(size_t(place), points - 2);
  const double *low = table + row * columns, *high = low + columns, t = place - row;
  auto at = [&](int column) { return low[column] + t * (high[column] - low[column]); };
  Block block;
  double total = 1e-300, fastest = 0;
  for (int i = 0; i < 3; ++i) {
    total += block.mobility[i] = std::max(S[i], 0.0) * at(MOBILITY + i);
    fastest = std::max(fastest, at(MOBILITY + i));
  }
  double inverse = 1 / total;
  for (int i = 0; i < 3; ++i) block.share[i] = block.mobility[i] * inverse;
  block.speed = fastest * inverse;
  block.trapped = at(TRAPPED), block.exchange = at(EXCHANGE), block.coupling = at(COUPLING);
  block.dispersion = at(DISPERSION), block.capillary = at(CAPILLARY);
  block.below = at(BELOW), block.above = at(ABOVE);
  block.stiffness = std::abs(high[CAPILLARY] - low[CAPILLARY]) * (points - 1);
  return block;
}

// Adds what the continua's different drives swap between two blocks, and returns a bound of the
// volume that it sweeps. Each has the mobility of the block that it leaves.
double drift(const Block& a, const Block& b, const double* Sa, const double* Sb,
             const double* drive, double conductance, Three& moved) {
  conductance *= (a.coupling + b.coupling) / 2;
  const Three drop = {drive[0], drive[1] + a.capillary - b.capillary, drive[2]};
  double swept = 0;
  for (int k = 0; k < 3; ++k) {
    int i = (k + 1) % 3, j = (k + 2) % 3;
    if (drop[i] < drop[j]) std::swap(i, j);
    double first = a.mobility[i], second = b.mobility[j];
    if (first == 0 || second == 0) continue;
    double total = first + second + (a.mobility[k] + b.mobility[k]) / 2;
    double pair = conductance * first * (second / total), flux = pair * (drop[i] - drop[j]);
    moved[i] += flux, moved[j] -= flux;
    swept += flux / std::min(Sa[i], Sb[j]) + (k != 1) * pair * std::max(a.stiffness, b.stiffness);
  }
  return swept;
}

// What phase 2 moves beyond upwinding, for a unit flux, by van Leer's limited slope of its share.
double sharpening(const Block& far, const Block& from, const Block& to, double rise, double swept) {
  const double behind = from.share[1] - far.share[1], ahead = to.share[1] - from.share[1];
  if (!(behind * ahead > 0)) return 0;
  const double courant = swept * std::abs(ahead) / (std::abs(rise) + 1e-12);
  return std::max(1 - courant, 0.0) * 2 * behind * ahead / (behind + ahead);
}

// Moves the saturations S for a time, or for at most some steps, and returns the time. `share`
// fills the blocks of other ranks, and `largest` is the maximum over ranks.
double carry(Array<double, 2> S, Array<const double, 3> tables, Array<const double, 1> volume,
             Array<const int, 1> region, Array<const int, 2> pairs, Array<const double, 2> geometry,
             Array<const int, 1> doors, Array<const double, 1> feed, Array<const double, 2> baths,
             Array<const double, 1> flux, Array<const double, 2> drive,
             Array<const double, 1> leaving, Array<const double, 1> speed, Array<double, 2> passed,
             double time, double courant, int steps, std::function<void()> share,
             std::function<double(double)> largest) {
  const size_t n = S.shape(0), faces = pairs.shape(0), points = tables.shape(1);
  const size_t columns = tables.shape(2);
  require(S.shape(1) == 3 && volume.size() == n && region.size() == n && speed.size() == n &&
              points > 1 && columns == COLUMNS, "the blocks' arrays do not fit");
  require(pairs.shape(1) == 4 && flux.size() == faces && geometry.size() == 2 * faces &&
              (drive.size() == 0 || drive.size() == 3 * faces), "the faces' arrays do not fit");
  require(feed.size() == doors.size() && leaving.size() == doors.size() &&
              baths.size() == 4 * doors.size() &&
              passed.size() == 3 * doors.size(), "the doors' arrays do not fit");
  std::vector<Block> blocks(n);
  std::vector<Three> gain(n), out(doors.size());
  std::vector<double> swept(n), excess(faces);
  double elapsed = 0;
  for (int step = 0; step < steps && elapsed < time; ++step) {
    for (size_t c = 0; c < n; ++c) {
      blocks[c] = look_up(&tables(region(c), 0, 0), points, columns, &S(c, 0));
      gain[c] = {}, swept[c] = 0;
    }
    for (size_t f = 0; f < faces; ++f) {
      const int l = pairs(f, 0), r = pairs(f, 1);
      const Block &a = blocks[l], &b = blocks[r];
      const double q = flux(f), forward = std::max(q, 0.0), backward = forward - q;
      // Upwinding disperses as half a block does. The rest is added here, or taken back below.
      excess[f] = (a.dispersion + b.dispersion) / 2 * geometry(f, 1) - 0.5;
      double mixing = std::abs(q) * std::max(excess[f], 0.0), rise = 0, run = 1e-6;
      Three moved;
      for (int i = 0; i < 3; ++i) {
        moved[i] = (forward + mixing) * a.share[i] - (backward + mixing) * b.share[i];
        rise += std::abs(a.share[i] - b.share[i]), run += std::abs(S(l, i) - S(r, i));
      }
      double between = S(l, 1) < S(r, 1) ? std::min(a.above, b.below) : std::min(b.above, a.below);
      double wave = std::max({a.speed, b.speed, rise / run, between}), both = mixing * wave;
      if (drive.size()) both += drift(a, b, &S(l, 0), &S(r, 0), &drive(f, 0), geometry(f, 0), moved);
      for (int i = 0; i < 3; ++i) gain[l][i] -= moved[i], gain[r][i] += moved[i];
      swept[l] += both + forward * wave, swept[r] += both + backward * wave;
    }
    double rate = 0;
    for (size_t d = 0; d < doors.size(); ++d) {
      const int c = doors(d);
      const Three outside = {1 - feed(d), feed(d), 0};
      const bool fed = leaving(d) < 0 && !std::isnan(feed(d));
      for (int i = 0; i < 3; ++i) out[d][i] = leaving(d) * (fed ? outside : blocks[c].share)[i];
      swept[c] += std::max(leaving(d), 0.0) * blocks[c].speed;
      double wave = feed(d) > 0 ? blocks[c].above : blocks[c].below;
      if (fed) rate = std::max(rate, -leaving(d) * wave / volume(c));
      if (baths(d, 0) > 0) {
        Block bath = look_up(&tables(region(c), 0, 0), points, columns, outside.data());
        bath.capillary = bath.stiffness = 0;
        swept[c] += drift(blocks[c], bath, &S(c, 0), outside.data(), &baths(d, 1), baths(d, 0), out[d]);
      }
      for (int i = 0; i < 3; ++i) gain[c][i] -= out[d][i];
    }
    for (size_t c = 0; c < n; ++c) rate = std::max(rate, swept[c] / volume(c));
    if (largest) rate = largest(rate);
    const bool ends = !(rate * (time - elapsed) > courant);
    const double dt = ends ? time - elapsed : courant / rate;
    if (!std::isfinite(dt)) return dt;
    elapsed = ends ? time : elapsed + dt;
    for (size_t f = 0; f < faces; ++f) {
      if (excess[f] >= 0) continue;
      const int back = flux(f) < 0, from = pairs(f, back), to = pairs(f, 1 - back);
      const Block& a = blocks[from];
      const double q = std::abs(flux(f)), rest = a.share[0] + a.share[2] + 1e-300;
      const double more = -excess[f] * q * sharpening(blocks[pairs(f, 2 + back)], a, blocks[to],
                                                      S(to, 1) - S(from, 1), dt * q / volume(from));
      const Three moved = {-more * (a.share[0] / rest), more, -more * (a.share[2] / rest)};
      for (int i = 0; i < 3; ++i) gain[from][i] -= moved[i], gain[to][i] += moved[i];
    }
    for (size_t c = 0; c < n; ++c) {
      for (int i = 0; i < 3; ++i) S(c, i) += dt / volume(c) * gain[c][i];
      double x = dt * speed(c) * blocks[c].exchange;
      double trapped = x / (1 + x) * (blocks[c].trapped * (S(c, 0) + S(c, 2)) - S(c, 2));
      S(c, 0) -= trapped, S(c, 2) += trapped;
      for (int i = 0; i < 3; ++i)  // A dispersed tail would end in denormal numbers, which are slow.
        if (std::abs(S(c, i)) < 1e-100) S(c, i) = 0;
    }
    for (size_t d = 0; d < doors.size(); ++d)
      for (int i = 0; i < 3; ++i) passed(d, i) += dt * out[d][i];
    if (share) share();
  }
  return elapsed;
}

}  // namespace

void bind_amounts(nb::module_& m) {
  using namespace nb::literals;
  m.def("carry", &carry, "S"_a.noconvert(), "tables"_a, "volume"_a, "region"_a, "pairs"_a,
        "geometry"_a, "doors"_a, "feed"_a, "baths"_a, "flux"_a, "drive"_a, "leaving"_a, "speed"_a,
        "passed"_a.noconvert(), "time"_a, "courant"_a, "steps"_a, "share"_a.none(),
        "largest"_a.none());
}
