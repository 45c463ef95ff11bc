// Chi-squared bin edges, from a running sum that rounds as PyCBC's single-precision one does.
// Between two powers of two, such a sum rounds every term to the same step, whatever it holds.
// So each lane can sum its own terms from the lower power of two, and only exact ties may differ.

// A member's terms between two nodes.
struct CellTerms {
  const float* weights;
  float level, slope;  // the member's power at bin `origin`, and its change for each bin
  Index origin;
  bool exact;

  ALWAYS_INLINE float at(Index k) const {
    float term = (level + slope * float(k - origin)) * weights[k];
    KEEP_UNFUSED(term);
    return term;
  }

  ALWAYS_INLINE double add_one(double sum, Index k) const { return exact ? sum + at(k) : float(sum) + at(k); }

  ALWAYS_INLINE double add(double sum, Index begin, Index end) const {
    const float base = exact ? 0 : power_of_two_under(float(sum));
    Vector sums[2] = {Vector{} + base, Vector{} + base};
    Vector offsets = lane_numbers(EachLane{}) + float(begin - origin);
    const auto step = [&](Vector& lanes, Vector weight) INLINED {
      lanes += (level + slope * offsets) * weight;
      offsets += float(kLanes);
    };
    Index k = begin;
    for (; k + 2 * kLanes <= end; k += 2 * kLanes)
      step(sums[0], load(weights + k)), step(sums[1], load(weights + k + kLanes));
    for (; k < end; k += kLanes) step(sums[0], load(weights + k, end - k));
    const double result = sum + add_lanes<1>((sums[0] - base) + (sums[1] - base))[0];
    if (exact || result < 2 * base || result == sum) return result;
    for (k = begin; k < end; ++k) sum = add_one(sum, k);
    return sum;
  }

  static ALWAYS_INLINE float power_of_two_under(float value) {
    return Vector(Integers(Vector{} + value) & 0x7f800000)[0];
  }
};

template <class Real>
struct Line {
  Real level, slope;
};

// The bins between each two nodes.
class Cells {
 public:
  Cells(const float* weights, Index nodes, double spacing, bool exact)
      : weights_(weights), spacing_(spacing), per_bin_(float(1 / spacing)), exact_(exact), first_bin_(nodes) {
    for (Index cell = 0; cell < nodes; ++cell) first_bin_[cell] = Index(std::ceil(cell * spacing));
  }

  Index count() const { return first_bin_.size() - 1; }
  Index first_bin(Index cell) const { return first_bin_[cell]; }

  // The power at a cell's first bin, and its change for each bin, from that at its nodes.
  template <class Real>
  ALWAYS_INLINE Line<Real> line(Index cell, Real left, Real right) const {
    const Real slope = (right - left) * per_bin_;
    return {left + slope * float(first_bin_[cell] - cell * spacing_), slope};
  }

  ALWAYS_INLINE CellTerms terms(const float* power, Index cell) const {
    const auto [level, slope] = line(cell, power[cell], power[cell + 1]);
    return {weights_, level, slope, first_bin_[cell], exact_};
  }

  // `sum` with one member's terms in a cell.
  ALWAYS_INLINE double add(double sum, const float* power, Index cell, Index first, Index stop) const {
    const Index begin = std::max(first_bin_[cell], first), end = std::min(first_bin_[cell + 1], stop);
    return begin < end ? terms(power, cell).add(sum, begin, end) : sum;
  }

 private:
  const float* weights_;
  const double spacing_;
  const float per_bin_;
  const bool exact_;
  std::vector<Index> first_bin_;
};

// The single-precision running sums of many members at once, each in a lane of its own.
class TeamSums {
 public:
  // So many vectors hide the time that each addition waits for the one before.
  static constexpr Index kChains = 8, kMembers = kChains * kLanes;

  TeamSums(const Cells& cells, const float* weights, Index highest)
      : cells_(cells), weights_(weights), nodes_(cells.count() + 1), heaviest_(cells.count()),
        totals_(kMembers * (nodes_ + kLanes)) {
    for (Index cell = 0; cell < cells.count(); ++cell) {
      const Index end = std::min(cells.first_bin(cell + 1), highest);
      Vector largest = {};
      for (Index k = cells.first_bin(cell); k < end; k += kLanes)
        largest = maximum(largest, load(weights + k, end - k));
      heaviest_[cell] = largest_lane(largest);
    }
  }

  // A member's sum up to each node.
  const float* totals(Index member) const { return &totals_[member * (nodes_ + kLanes)]; }

  void take(const float* power, const Index* first, const Index* stop, Index count) {
    Integers firsts[kChains] = {}, stops[kChains] = {};
    for (Index i = 0; i < count; ++i)
      firsts[i / kLanes][i % kLanes] = first[i], stops[i / kLanes][i % kLanes] = stop[i];
    Vector sums[kChains] = {}, left[kChains] = {}, tile[kChains][LANES];
    for (Index start = 0; start < nodes_; start += kLanes) {
      for (Index i = 0; i < kMembers; ++i)
        tile[i / kLanes][i % kLanes] = i < count ? load(power + i * nodes_ + start, nodes_ - start) : Vector{};
      for (auto& rows : tile) transpose(rows);
      for (Index node = start; node < std::min(start + kLanes, nodes_); ++node) {
        const Index cell = std::max<Index>(node - 1, 0);
        const auto from = std::int32_t(cells_.first_bin(cell)), to = std::int32_t(cells_.first_bin(node));
        Vector levels[kChains], slopes[kChains];
        unsigned counting = 0;
        for (Index chain = 0; chain < kChains; ++chain) {
          const Vector right = tile[chain][node - start];
          const auto [level, slope] = cells_.line(cell, left[chain], right);
          left[chain] = right;
          const Integers whole = (firsts[chain] <= from) & (stops[chain] >= to);
          levels[chain] = whole ? level : Vector{}, slopes[chain] = whole ? slope : Vector{};
          // Terms under half of its last digit leave a sum as it is.
          const Vector largest = maximum(levels[chain], levels[chain] + slopes[chain] * float(to - from));
          counting |= greater_lanes(largest * heaviest_[cell], 0x0.fp-24f * Vector(Integers(sums[chain]) & 0x7f800000));
          const Integers partly = ~whole & (firsts[chain] < to) & (stops[chain] > from) & (to > from ? -1 : 0);
          for (unsigned lanes = greater_lanes(partly ? Vector{} + 1 : Vector{}, Vector{}); lanes; lanes &= lanes - 1) {
            const Index lane = __builtin_ctz(lanes), i = chain * kLanes + lane;
            sums[chain][lane] = float(cells_.add(sums[chain][lane], power + i * nodes_, cell, first[i], stop[i]));
          }
        }
        if (counting) add_cell(weights_ + from, to - from, levels, slopes, sums);
        for (Index chain = 0; chain < kChains; ++chain) tile[chain][node - start] = sums[chain];
      }
      for (auto& rows : tile) transpose(rows);
      for (Index i = 0; i < count; ++i) store(&totals_[i * (nodes_ + kLanes) + start], tile[i / kLanes][i % kLanes]);
    }
  }

 private:
  // Every four bins share the power at their middle.
  static NEVER_INLINE void add_cell(const float* weights, Index count, const Vector* levels,
                                    const Vector* slopes, Vector* totals) {
    Vector sums[kChains];
    std::copy_n(totals, kChains, sums);
    Index k = 0;
    for (Vector middle = Vector{} + 1.5f; k + 4 <= count; k += 4, middle += 4) {
#pragma GCC unroll 8
      for (int chain = 0; chain < kChains; ++chain) {
        const Vector power = levels[chain] + slopes[chain] * middle;
#pragma GCC unroll 4
        for (int j = 0; j < 4; ++j) sums[chain] += power * weights[k + j];
      }
    }
    for (; k < count; ++k) {
#pragma GCC unroll 8
      for (int chain = 0; chain < kChains; ++chain)
        sums[chain] += (levels[chain] + slopes[chain] * float(k)) * weights[k];
    }
    std::copy_n(sums, kChains, totals);
  }

  const Cells& cells_;
  const float* weights_;
  const Index nodes_;
  std::vector<float> heaviest_;
  Buffer<float> totals_;
};

// The lower edges of a member's `bins`, from its running sum at each node.
template <class Real>
void place_edges(const Cells& cells, const float* power, const Real* totals, Index first, Index stop,
                 Index bins, Index* out) {
  const Index last = cells.count() - 1;
  for (Index bin = 0, cell = 0; bin < bins; ++bin) {
    const double target = bin * double(totals[last + 1]) / bins;
    for (const Index step : {16, 1})
      while (cell + step <= last && totals[cell + step] <= target) cell += step;
    const CellTerms terms = cells.terms(power, cell);
    const Index end = std::min(cells.first_bin(cell + 1), stop);
    double sum = totals[cell];
    Index k = std::max(cells.first_bin(cell), first);
    // Away from lines, the sum is nearly straight within a cell. Aim a little short of the edge.
    const double share = (target - sum) / (totals[cell + 1] - sum);
    for (Index step = share > 0 && share < 1 ? Index(share * (end - k) - 2) / kLanes * kLanes : 0; step > 0;) {
      const double next = k + step < end ? terms.add(sum, k, k + step) : HUGE_VAL;
      if (next <= target) sum = next, k += step;
      if (next <= target && target - next < 2 * kLanes * (totals[cell + 1] - next) / (end - k)) break;
      if (!(next <= target)) step = step / (2 * kLanes) * kLanes;
    }
    if (terms.exact) while (k < end && (sum += terms.at(k)) <= target) ++k;
    else for (float single = float(sum); k < end && (single += terms.at(k)) <= target;) ++k;
    out[bin] = k;
  }
}

inline void equal_power_edges(const float* weights, const float* power, Index nodes,
                              double spacing, const Index* first, const Index* stop,
                              const Index* bounds, Index count, bool exact, Index* out) {
  const Cells cells(weights, nodes, spacing, exact);
  const auto place = [&](Index member, const auto* totals) {
    place_edges(cells, power + member * nodes, totals, first[member], stop[member],
                bounds[member + 1] - bounds[member], out + bounds[member]);
  };
  // Fewer members than this are summed sooner one by one.
  constexpr Index kFewest = TeamSums::kMembers / 6;
  Index done = 0;
  if (!exact && count >= kFewest) {
    TeamSums team(cells, weights, *std::max_element(stop, stop + count));
    while (count - done >= kFewest) {
      const Index size = std::min(TeamSums::kMembers, count - done);
      team.take(power + done * nodes, first + done, stop + done, size);
      for (Index i = 0; i < size; ++i) place(done++, team.totals(i));
    }
  }
  std::vector<double> totals(nodes);
  for (; done < count; ++done) {
    for (Index cell = 0; cell < cells.count(); ++cell)
      totals[cell + 1] = cells.add(totals[cell], power + done * nodes, cell, first[done], stop[done]);
    place(done, totals.data());
  }
}
