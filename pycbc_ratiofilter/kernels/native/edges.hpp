// Chi-squared bin edges. A single-precision running sum cannot be split or reordered without
// changing it, so the lanes hold different members, not different bins.

inline void equal_power_edges(const float* weights, const float* power, Index nodes,
                              double spacing, const Index* first, const Index* stop,
                              const Index* bounds, Index count, bool exact, Index* out) {
  const auto first_bin = [spacing](Index cell) { return Index(std::ceil(cell * spacing)); };
  const float per_bin = float(1 / spacing);
  // Each lane's sum up to each node. Exact sums restart at every node, and carry on in double.
  std::vector<double> totals(kLanes * nodes);
  for (Index base = 0; base < count; base += kLanes) {
    const Index lanes = std::min(kLanes, count - base);
    const Index* lane_first = first + base;
    const Index* lane_stop = stop + base;
    const Index lowest = *std::min_element(lane_first, lane_first + lanes);
    const Index highest = *std::max_element(lane_stop, lane_stop + lanes);
    Vector sum = {};
    for (Index cell = 0; cell + 1 < nodes; ++cell) {
      const Index begin = std::max(first_bin(cell), lowest);
      const Index end = std::min(first_bin(cell + 1), highest);
      Vector level = {}, slope = {}, from = {}, to = {};
      bool has_edge = false;
      for (Index lane = 0; lane < lanes; ++lane) {
        if (lane_first[lane] >= end || lane_stop[lane] <= begin) continue;
        const float* pair = power + (base + lane) * nodes + cell;
        slope[lane] = (pair[1] - pair[0]) * per_bin;
        level[lane] = pair[0] + slope[lane] * float(begin - cell * spacing);
        from[lane] = float(lane_first[lane] - begin), to[lane] = float(lane_stop[lane] - begin);
        has_edge |= lane_first[lane] > begin || lane_stop[lane] < end;
      }
      const float* cell_weights = weights + begin;
      if (has_edge) {
        for (std::int32_t i = 0; i < end - begin; ++i) {
          const Vector term = (level + slope * float(i)) * cell_weights[i];
          sum += (from <= float(i)) & (to > float(i)) ? term : Vector{};
        }
      } else {
        Vector step = {};
#pragma GCC unroll 4
        for (std::int32_t i = 0; i < end - begin; ++i, step += 1) {
          Vector term = (level + slope * step) * cell_weights[i];
          KEEP_UNFUSED(term);
          sum += term;
        }
      }
      for (Index lane = 0; lane < lanes; ++lane) {
        double* total = &totals[lane * nodes + cell];
        total[1] = sum[lane] + (exact ? total[0] : 0);
      }
      if (exact) sum = Vector{};
    }

    for (Index lane = 0; lane < lanes; ++lane) {
      const Index member = base + lane, bins = bounds[member + 1] - bounds[member];
      const double* total = &totals[lane * nodes];
      for (Index bin = 0; bin < bins; ++bin) {
        const double target = bin * total[nodes - 1] / bins;
        const Index cell = std::upper_bound(total + 1, total + nodes - 1, target) - total - 1;
        const float* pair = power + member * nodes + cell;
        const float slope = (pair[1] - pair[0]) * per_bin;
        const Index end = std::min(first_bin(cell + 1), stop[member]);
        const double carried = exact ? total[cell] : 0;
        float running = exact ? 0 : float(total[cell]);
        Index k = std::max(first_bin(cell), first[member]);
        for (; k < end; ++k) {
          running += (pair[0] + slope * float(k - cell * spacing)) * weights[k];
          if (carried + running > target) break;
        }
        out[bounds[member] + bin] = k;
      }
    }
  }
}
