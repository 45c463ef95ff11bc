// The bound on the remainders: the loudest of a few filters, at every sample.

inline void loudest_output(Blocks blocks, Filters filters, Responses responses, const float* scale,
                           Index longest, Index length, float* out) {
  if (!filters.count) return;
  // A loud block is filtered in single precision, for which each vector of filters is set up once.
  std::map<Index, LaneFilters> in_floats;
  const auto raise_in_floats = [&](Index block, Index base, float* powers) {
    const auto [at, is_new] = in_floats.try_emplace(base, blocks);
    if (is_new) at->second.take(filters, base);
    const Vector units = load(scale + base, filters.count - base), gains = units > 0 ? 1 / units : Vector{};
    const Row* series = at->second.series();
    at->second.apply(block, [](Index, Vector) INLINED {});
    for (Index row = 0; row < blocks.size; ++row)
      powers[row] = std::max(powers[row], largest_lane(norm(Row{series[row].re * gains, series[row].im * gains})));
  };
  const auto write = [&](Index block, const float* powers) {
    Index at = modulo(blocks.starts[block] + filters.first_tap[0] + longest - 1, length);
    for (Index row = longest - 1; row < blocks.size - 1; row += length - at, at = 0) {
      float* __restrict target = out + at;
      const float* source = powers + row;
      for (Index i = 0, count = std::min(blocks.size - 1 - row, length - at); i < count; ++i)
        target[i] = std::sqrt(source[i] > source[i + 1] ? source[i] : source[i + 1]);
    }
  };
#if LANES >= 8
  std::vector<float> twice;
  for (Index lane = 0; lane < 2 * filters.count; ++lane) twice.push_back(scale[lane / 2]);
  FixedFilters fixed(blocks, responses, twice.data(), twice.size());
#endif
  // The filters are too few to fill a vector of 16-bit lanes, so two blocks share it.
  std::vector<float> powers(2 * blocks.size);
  float *even = powers.data(), *odd = even + blocks.size;
  for (Index block = 0; block < blocks.count; block += 2) {
    const Index next = std::min(block + 1, blocks.count - 1);
    std::fill(powers.begin(), powers.end(), 0.f);
#if LANES >= 8
    fixed.pair(block, next);
#endif
    for (Index base = 0; base < filters.count; base += kLanes) {
#if LANES >= 8
      fixed.take(2 * base);
      if (fixed.raise(block, even, odd)) continue;
#endif
      raise_in_floats(block, base, even), raise_in_floats(next, base, odd);
    }
    write(block, even), write(next, odd);
  }
}

inline void pool_maxima(const float* values, Index rows, Index step, float* out) {
  const auto largest = [=](Index row) INLINED {
    const float* own = values + row * step;
    if (step % kLanes) {
      float most = own[0];
      for (Index i = 1; i < step; ++i) most = most > own[i] ? most : own[i];
      return most;
    }
    Vector most = load(own);
    for (Index i = kLanes; i < step; i += kLanes) most = maximum(most, load(own + i));
    return largest_lane(most);
  };
  float before = largest(rows - 1);
  for (Index row = 0; row < rows; ++row) {
    const float after = largest(row);
    out[row] = std::max(before, after), before = after;
  }
}
