// The guard's measurement: energy beyond what noise would give, in windows of every length.

// Calls found(i, excess) for each i < count at which energy(i), a vector from i on, is too large.
template <class Energy, class Found>
ALWAYS_INLINE void each_excess(Index count, float ceiling, Energy energy, Found found) {
  for (Index i = 0; i < count; i += kLanes) {
    const Vector values = energy(i);
    for (unsigned over = greater_lanes(values, Vector{} + ceiling); over; over &= over - 1) {
      const Index lane = __builtin_ctz(over);
      if (i + lane < count) found(i + lane, values[lane] - ceiling);
    }
  }
}

inline void excess_energy(const Complex* series, Index size, Ceilings ceilings, Index cells,
                          float* bursts, float* surplus) {
  Buffer<float> storage(size + 4 * kLanes);
  float* energy = storage.get();
  std::fill_n(energy + size, 4 * kLanes, 0.f);
  for (Index i = 0; i < size; i += kLanes) {
    const Vector power = norm(load_row(series + i, size - i)) * ceilings.scale;
    __builtin_memcpy(energy + i, &power, sizeof power);
  }
  const Index per_cell = size / cells;
  const auto raise = [=](float* levels, Index first, Index samples, float value) {
    for (Index cell = first / per_cell; cell <= (first + samples - 1) / per_cell; ++cell)
      levels[cell & (cells - 1)] = std::max(levels[cell & (cells - 1)], value);
  };
  std::vector<float> largest(cells);
  for (Index j = 0; j < ceilings.count; ++j) {
    // `energy` holds the sums over half windows, and is then halved in place.
    const Index half = Index(1) << j, count = size >> j;
    const float ceiling = ceilings.energy[j];
    if (j < ceilings.brief) {
      energy[count] = energy[0];
      each_excess(
          count, ceiling, [=](Index i) INLINED { return load(energy + i) + load(energy + i + 1); },
          [&](Index i, float excess) { raise(bursts, i * half, 2 * half, excess); });
    }
    const bool is_long = j >= ceilings.brief, clips = j + 1 >= ceilings.brief;
    each_excess(
        count / 2, ceiling,
        [=](Index i) INLINED {
          const Vector low = load(energy + 2 * i), high = load(energy + 2 * i + kLanes);
          const Vector sums = unzip<0>(low, high, EachLane{}) + unzip<1>(low, high, EachLane{});
          __builtin_memcpy(energy + i, &sums, sizeof sums);
          return sums;
        },
        [&](Index i, float excess) {
          if (clips) energy[i] = ceiling;
          if (is_long) raise(largest.data(), 2 * half * i, 2 * half, excess / (2 * half));
        });
    for (Index cell = 0; is_long && cell < cells; ++cell)
      surplus[cell] += std::exchange(largest[cell], 0.f);
  }
}
