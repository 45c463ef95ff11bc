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

inline void equal_power_edges(const float* weights, const float* power, Index nodes,
                              double spacing, const Index* first, const Index* stop,
                              const Index* bounds, Index count, bool exact, Index* out) {
  constexpr Index kStride = 2 * kLanes;
  const auto first_bin = [spacing](Index cell) { return Index(std::ceil(cell * spacing)); };
  const float per_bin = float(1 / spacing);
  std::vector<double> totals(nodes);  // up to each node
  for (Index member = 0; member < count; ++member) {
    const auto start_of = [&](Index cell) { return std::max(first_bin(cell), first[member]); };
    const auto end_of = [&](Index cell) { return std::min(first_bin(cell + 1), stop[member]); };
    const auto terms_of = [&](Index cell) INLINED {
      const float* pair = power + member * nodes + cell;
      const float slope = (pair[1] - pair[0]) * per_bin;
      const Index origin = first_bin(cell);
      return CellTerms{weights, pair[0] + slope * float(origin - cell * spacing), slope, origin, exact};
    };
    for (Index cell = 0; cell + 1 < nodes; ++cell) {
      const Index begin = start_of(cell), end = end_of(cell);
      totals[cell + 1] = begin < end ? terms_of(cell).add(totals[cell], begin, end) : totals[cell];
    }

    const Index bins = bounds[member + 1] - bounds[member];
    for (Index bin = 0, cell = 0; bin < bins; ++bin) {
      const double target = bin * totals[nodes - 1] / bins;
      while (cell + 2 < nodes && totals[cell + 1] <= target) ++cell;
      const CellTerms terms = terms_of(cell);
      const Index end = end_of(cell);
      double sum = totals[cell];
      Index k = start_of(cell);
      for (double next; k + kStride < end && (next = terms.add(sum, k, k + kStride)) <= target;)
        sum = next, k += kStride;
      while (k < end && (sum = terms.add_one(sum, k)) <= target) ++k;
      out[bounds[member] + bin] = k;
    }
  }
}
