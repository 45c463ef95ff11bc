// Chi-squared bin edges, from a running sum that rounds as PyCBC's single-precision one does.
// Between two powers of two, such a sum rounds every term to the same step, whatever it holds.
// So each lane can sum its own terms from the lower power of two, and only exact ties may differ.

// A member's terms between two nodes.
struct CellTerms {
  const float* weights;
  float level, slope;  // the member's power at bin `origin`, and its change for each bin
  Index origin;
  bool exact;

  ALWAYS_INLINE double add_one(double sum, Index k) const {
    float term = (level + slope * float(k - origin)) * weights[k];
    KEEP_UNFUSED(term);
    return exact ? sum + term : float(sum) + term;
  }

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

// Adds the terms of `count` weights to kLanes members' single-precision sums at once, as
// CellTerms::add would. Returns a bit for each member for which that does not hold.
ALWAYS_INLINE unsigned add_together(const float* weights, Index count, const float* level,
                                    const float* slope, Vector& totals) {
  const Vector base = Vector(Integers(totals) & 0x7f800000);
  Vector parts[LANES];
  // Four members at a time, whose terms all stay in registers.
  for (int first = 0; first < LANES; first += 4) {
    Vector sums[4], levels[4], slopes[4], offsets = lane_numbers(EachLane{});
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i)
      sums[i] = Vector{} + base[first + i], levels[i] = Vector{} + level[first + i], slopes[i] = Vector{} + slope[first + i];
    const auto step = [&](Vector weight) INLINED {
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) sums[i] += (levels[i] + slopes[i] * offsets) * weight;
      offsets += float(kLanes);
    };
    Index k = 0;
    for (; k + kLanes <= count; k += kLanes) step(load(weights + k));
    if (k < count) step(load(weights + k, count - k));
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) parts[first + i] = sums[i];
  }
  transpose(parts);
  Vector added = {};
#pragma GCC unroll 16
  for (int i = 0; i < LANES; ++i) added += parts[i] - base;
  totals += added;
  return ~greater_lanes(2 * base, totals);
}

inline void equal_power_edges(const float* weights, const float* power, Index nodes,
                              double spacing, const Index* first, const Index* stop,
                              const Index* bounds, Index count, bool exact, Index* out) {
  // A few members take each cell in turn: its weights stay in the cache, and their sums overlap.
  constexpr Index kTogether = kLanes;
  std::vector<Index> first_bin(nodes);
  for (Index cell = 0; cell < nodes; ++cell) first_bin[cell] = Index(std::ceil(cell * spacing));
  const float per_bin = float(1 / spacing);
  const auto start_of = [&](Index member, Index cell) {
    return std::max(first_bin[cell], first[member]);
  };
  const auto end_of = [&](Index member, Index cell) {
    return std::min(first_bin[cell + 1], stop[member]);
  };
  const auto terms_of = [&](Index member, Index cell) INLINED {
    const float* pair = power + member * nodes + cell;
    const float slope = (pair[1] - pair[0]) * per_bin;
    const Index origin = first_bin[cell];
    const float level = pair[0] + slope * float(origin - cell * spacing);
    return CellTerms{weights, level, slope, origin, exact};
  };
  const Index highest = count ? *std::max_element(stop, stop + count) : 0;
  std::vector<float> heaviest(nodes);
  for (Index cell = 0; cell + 1 < nodes; ++cell) {
    const Index end = std::min(first_bin[cell + 1], highest);
    Vector largest = {};
    for (Index k = first_bin[cell]; k < end; k += kLanes)
      largest = maximum(largest, load(weights + k, end - k));
    heaviest[cell] = largest_lane(largest);
  }

  std::vector<double> totals(nodes * kTogether);  // up to each node
  for (Index base = 0; base < count; base += kTogether) {
    const Index team = std::min(kTogether, count - base);
    for (Index cell = 0; cell + 1 < nodes; ++cell) {
      const double* before = &totals[cell * kTogether];
      double* after = &totals[(cell + 1) * kTogether];
      const Index from = first_bin[cell], to = first_bin[cell + 1];
      float level[LANES] = {}, slope[LANES] = {}, sums[LANES] = {};
      unsigned counting = 0, whole = 0;
      for (Index i = 0; i < team; ++i) {
        const CellTerms terms = terms_of(base + i, cell);
        const Index begin = start_of(base + i, cell), end = end_of(base + i, cell);
        level[i] = terms.level, slope[i] = terms.slope, sums[i] = float(after[i] = before[i]);
        counting |= unsigned(begin < end) << i, whole |= unsigned(end - begin == to - from) << i;
      }
      Vector joint = load(sums);
      if (!exact) {
        // Terms under half of its last digit leave a single-precision sum as it is.
        const Vector largest = maximum(load(level), load(level) + load(slope) * float(to - from));
        counting &= greater_lanes(largest * heaviest[cell], 0x0.fp-24f * Vector(Integers(joint) & 0x7f800000));
      }
      whole &= counting;
      if (exact || __builtin_popcount(whole) < 3) whole = 0;
      else whole &= ~add_together(weights + from, to - from, level, slope, joint);
      for (Index i = 0; i < team; ++i) after[i] = whole >> i & 1 ? joint[i] : after[i];
      for (unsigned left = counting & ~whole; left; left &= left - 1) {
        const Index i = __builtin_ctz(left), member = base + i;
        after[i] = terms_of(member, cell).add(before[i], start_of(member, cell), end_of(member, cell));
      }
    }
    for (Index i = 0; i < team; ++i) {
      const Index member = base + i, bins = bounds[member + 1] - bounds[member];
      const auto total = [&](Index node) { return totals[node * kTogether + i]; };
      for (Index bin = 0, cell = 0; bin < bins; ++bin) {
        const double target = bin * total(nodes - 1) / bins;
        while (cell + 2 < nodes && total(cell + 1) <= target) ++cell;
        const CellTerms terms = terms_of(member, cell);
        const Index end = end_of(member, cell);
        double sum = total(cell);
        Index k = start_of(member, cell);
        for (const Index step : {8 * kLanes, kLanes})
          for (double next; k + step < end && (next = terms.add(sum, k, k + step)) <= target;)
            sum = next, k += step;
        while (k < end && (sum = terms.add_one(sum, k)) <= target) ++k;
        out[bounds[member] + bin] = k;
      }
    }
  }
}
