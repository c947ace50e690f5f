// The symbolic phase: nested dissection of a set of elements by their centres.
//
// Elements are halved again and again. An unknown is eliminated in the smallest set that holds all
// its elements, so the same code orders cells within a block and blocks within a neighbourhood.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <vector>

enum Role : int8_t { ELIMINATE, MULTIPLIER, KEEP, FIX };

// A dense front. Its rows are places in the elimination order, ascending, its pivots first.
struct Front {
  int begin, end;           // Its elements, as a range of Dissection::elements.
  int child[2] = {-1, -1};
  int first = 0, pivots = 0;
  std::vector<int> rows;
  std::vector<int> in_parent;  // Where each row that is no pivot stands in the parent.
  size_t offset = 0;           // Of its rows of L. Row j has min(j, pivots) entries.

  int size() const { return int(rows.size()); }
  int stride() const { return (size() + 31) / 8 * 8; }  // Vector tiles may overrun the rows.
  size_t start(size_t j) const {
    size_t p = pivots;
    return offset + (j <= p ? (j * j - j) / 2 : (p * p - p) / 2 + (j - p) * p);
  }
};

struct Dissection {
  struct Entry { int row, local; };

  int unknowns, eliminated = 0, kept = 0;
  std::vector<int> order, place;  // Unknown by place, and place by unknown (-1 if fixed).
  std::vector<int> elements;
  std::vector<Front> fronts;      // Children before parents.
  std::vector<int> width;         // Of each element's matrix.
  std::vector<std::vector<Entry>> entries;  // Of each element, by ascending row of its front.
  size_t storage = 0, workspace = 0;        // The factor is 1/D by place, then L.

  Dissection(int m, const int64_t* starts, const int32_t* dofs, int dim, const double* centres,
             int n, const int8_t* role)
      : unknowns(n), place(n, -1), elements(m), width(m), entries(m), starts(starts), dofs(dofs),
        centres(centres), role(role), dim(dim), missing(n), tally(n) {
    std::iota(elements.begin(), elements.end(), 0);
    for (int e = 0; e < m; ++e) width[e] = int(starts[e + 1] - starts[e]);
    for (int64_t i = 0; i < starts[m]; ++i) ++missing[dofs[i]];
    dissect(0, m);
    eliminated = int(order.size());
    Front& root = fronts.back();
    root.rows.resize(root.pivots);
    for (int i = 0; i < n; ++i)
      if (role[i] == KEEP) order.push_back(i), root.rows.push_back(i), ++kept;
    for (size_t i = 0; i < order.size(); ++i) place[order[i]] = int(i);
    link();
  }

 private:
  // Needed during construction only.
  const int64_t* starts;
  const int32_t* dofs;
  const double* centres;
  const int8_t* role;
  int dim;
  std::vector<int> missing, tally;
  using Counts = std::vector<std::pair<int, int>>;  // Unknown, and how many of its elements are in.

  // Cut across the longest axis, near the middle, between unequal coordinates if there are any.
  int cut(int begin, int end) {
    int axis = 0;
    double longest = -1;
    auto x = [&](int e) { return centres[size_t(e) * dim + axis]; };
    auto before = [&](int a, int b) { return x(a) < x(b) || (x(a) == x(b) && a < b); };
    auto first = elements.begin() + begin, last = elements.begin() + end;
    int best = 0;
    for (axis = 0; axis < dim; ++axis) {
      auto [low, high] = std::minmax_element(first, last, before);
      if (x(*high) - x(*low) > longest * (1 + 1e-9)) longest = x(*high) - x(*low), best = axis;
    }
    axis = best;
    std::sort(first, last, before);
    int middle = (begin + end) / 2;
    for (int step = 0; step <= (end - begin) / 4; ++step)
      for (int at : {middle - step, middle + step})
        if (at > begin && at < end && x(elements[at]) - x(elements[at - 1]) > 1e-9 * longest)
          return at;
    return middle;
  }

  Counts dissect(int begin, int end) {
    Front front{begin, end};
    Counts parts;
    int64_t load = 0;
    for (int i = begin; i < end && load <= 72; ++i) load += width[elements[i]];
    if (end - begin > 1 && load > 72) {
      int middle = cut(begin, end);
      parts = dissect(begin, middle);
      front.child[0] = int(fronts.size()) - 1;
      Counts other = dissect(middle, end);
      front.child[1] = int(fronts.size()) - 1;
      parts.insert(parts.end(), other.begin(), other.end());
    } else {
      for (int i = begin; i < end; ++i)
        for (int64_t k = starts[elements[i]]; k < starts[elements[i] + 1]; ++k)
          if (role[dofs[k]] != FIX) parts.emplace_back(dofs[k], 1);
    }
    for (auto [dof, count] : parts) tally[dof] += count;
    Counts open;
    for (auto [dof, count] : parts) {
      if (tally[dof] == missing[dof] && role[dof] != KEEP) front.rows.push_back(dof);
      else if (tally[dof]) open.emplace_back(dof, tally[dof]);
      tally[dof] = 0;
    }
    std::sort(front.rows.begin(), front.rows.end(),
              [&](int a, int b) { return std::pair(role[a], a) < std::pair(role[b], b); });
    front.first = int(order.size()), front.pivots = front.size();
    order.insert(order.end(), front.rows.begin(), front.rows.end());
    for (auto [dof, count] : open) front.rows.push_back(dof);
    fronts.push_back(std::move(front));
    return open;
  }

  void link() {
    std::vector<int> row_of(order.size());
    std::vector<size_t> depth(fronts.size());
    storage = eliminated;
    for (size_t f = 0; f < fronts.size(); ++f) {
      Front& front = fronts[f];
      for (int& row : front.rows) row = place[row];
      std::sort(front.rows.begin(), front.rows.end());
      for (int j = 0; j < front.size(); ++j) row_of[front.rows[j]] = j;
      front.offset = storage;
      storage = front.start(front.size());
      if (front.child[0] < 0)
        for (int i = front.begin; i < front.end; ++i) {
          int e = elements[i];
          entries[e].reserve(width[e]);
          for (int k = 0; k < width[e]; ++k)
            if (int at = place[dofs[starts[e] + k]]; at >= 0) entries[e].push_back({row_of[at], k});
          std::sort(entries[e].begin(), entries[e].end(),
                    [](Entry a, Entry b) { return a.row < b.row; });
        }
      else
        for (int c : front.child) {
          Front& child = fronts[c];
          for (int j = child.pivots; j < child.size(); ++j)
            child.in_parent.push_back(row_of[child.rows[j]]);
          depth[f] = std::max(depth[f], depth[c]);
        }
      depth[f] += size_t(front.stride()) * (front.size() + 4);
    }
    workspace = depth.back();
  }
};
