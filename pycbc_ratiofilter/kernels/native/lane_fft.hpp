// An unscaled inverse FFT of one independent series in each vector lane, so nothing is shuffled.
// Depth-first and decimated in time. The caller's work is fused into the first and last pass.

// a + i b, and a - i b.
template <class R>
ALWAYS_INLINE R add_turned(R a, R b) { return {a.re - b.im, a.im + b.re}; }
template <class R>
ALWAYS_INLINE R subtract_turned(R a, R b) { return {a.re + b.im, a.im - b.re}; }

// A transform of 4 or 8 that reads input(j) and calls output(j, value). It asks for each input as
// late as it can, and hands over each output as early, since AVX2 has registers for only 8 rows.
template <int Radix, class Input, class Output>
ALWAYS_INLINE void butterfly(Input input, Output output) {
  using R = decltype(input(0));
  if constexpr (Radix == 4) {
    const R a = input(0), c = input(2), even = a + c, near = a - c;
    const R b = input(1), d = input(3), odd = b + d, far = b - d;
    output(0, even + odd), output(2, even - odd);
    output(1, add_turned(near, far)), output(3, subtract_turned(near, far));
  } else {
    constexpr float kRoot = 0.70710678118654752f;
    R evens[4];
    butterfly<4>([&](int j) INLINED { return input(2 * j); },
                 [&](int j, R value) INLINED { evens[j] = value; });
    SET_ASIDE(evens[1]);
    SET_ASIDE(evens[3]);
    butterfly<4>([&](int j) INLINED { return input(2 * j + 1); }, [&](int j, R odd) INLINED {
      if (j % 2) odd = {(odd.re - odd.im) * kRoot, (odd.re + odd.im) * kRoot};
      output(j, j < 2 ? evens[j] + odd : add_turned(evens[j], odd));
      output(j + 4, j < 2 ? evens[j] - odd : subtract_turned(evens[j], odd));
    });
  }
}

// The last pass joins so many transforms of consecutive positions.
constexpr int kLastRadix = 8;

// Rows of type R are multiplied by factors of type Planar<Factor>. The last pass adds in the type
// Last.
template <class R, class Factor, class Last = R>
class LaneTransform {
 public:
  // The size is a power of two, at least 64.
  explicit LaneTransform(Index size) : size_(size), order_(size) {
    for (Index position = 0; position < size; ++position) {
      Index index = 0, step = 1, rest = position, span = size;
      for (Index radix; span > kLargestLeaf; span /= radix, step *= radix) {
        radix = radix_of(span);
        index += rest / (span / radix) * step;
        rest %= span / radix;
      }
      order_[position] = std::int32_t(index + rest * step);
    }
    for (Index span = size; span > kLargestLeaf; span /= radix_of(span))
      for (Index k = 0; k < span / radix_of(span); ++k)
        for (int j = 1; j < radix_of(span); ++j) {
          const Planar<float> twiddle = unit_phasor(double(j * k) / span);
          twiddles_.push_back({Factor(twiddle.re), Factor(twiddle.im)});
        }
  }

  // Plans are small, and kept: a search uses the same few sizes throughout.
  static const LaneTransform& of(Index size) {
    static thread_local std::map<Index, LaneTransform> plans;
    return plans.try_emplace(size, size).first->second;
  }

  // The frequency that the transform wants at each position.
  ALWAYS_INLINE Index frequency(Index position) const { return order_[position]; }

  // Reads input(position), and calls output(time, value).
  // `work` holds `size` rows; the output may store each value at work[time].
  template <class Input, class Output>
  ALWAYS_INLINE void run(R* work, Input input, Output output) const {
    const Index eighth = size_ / kLastRadix;
    const Planar<Factor>* twiddles = twiddles_.data();
    for (int j = 0; j < kLastRadix; ++j)
      descend(work, j * eighth, eighth, twiddles + (kLastRadix - 1) * eighth, input);
    // With a known stride, the scan's commonest sizes need no registers for their addresses.
    if constexpr (!std::is_same_v<R, Last>) {
      if (eighth == 64) return last_pass(work, Known<64>{}, twiddles, output);
      if (eighth == 128) return last_pass(work, Known<128>{}, twiddles, output);
      if (eighth == 256) return last_pass(work, Known<256>{}, twiddles, output);
    }
    last_pass(work, eighth, twiddles, output);
  }

 private:
  template <Index Value>
  using Known = std::integral_constant<Index, Value>;
  static constexpr Index kLargestLeaf = 16;

  // Passes of 8, over leaves of 8 or 16. A span of 32 takes one of 4.
  Index radix_of(Index span) const { return span == 32 ? 4 : 8; }

  static ALWAYS_INLINE R twiddled(const R& row, const Planar<Factor>* twiddles, int j) {
    R value = {row.re, row.im};
    if (j) value = value * twiddles[j - 1];
    return value;
  }

  template <class Stride, class Output>
  static ALWAYS_INLINE void last_pass(R* work, Stride eighth, const Planar<Factor>* twiddles,
                                      Output output) {
    for (Index k = 0; k < eighth; ++k, twiddles += kLastRadix - 1)
      butterfly<kLastRadix>(
          [&](int j) INLINED {
            const R row = twiddled(work[k + j * eighth], twiddles, j);
            return Last{{row.re}, {row.im}};
          },
          [&](int j, Last value) INLINED { output(k + j * eighth, value); });
  }

  template <int Radix, class Stride>
  static ALWAYS_INLINE void combine(R* rows, Stride part, const Planar<Factor>* twiddles) {
    for (const R* end = rows + part; rows < end; twiddles += Radix - 1, ++rows)
      butterfly<Radix>([&](int j) INLINED { return twiddled(rows[j * part], twiddles, j); },
                       [&](int j, R value) INLINED { rows[j * part] = value; });
  }

  static NEVER_INLINE void combine_eight(R* rows, Index part, const Planar<Factor>* twiddles) {
    combine<8>(rows, part, twiddles);
  }

  template <class Input>
  static ALWAYS_INLINE void leaf_of_8(R* work, Index base, const Input& input) {
    butterfly<8>([&](int j) INLINED { return input(base + j); },
                 [&](int j, R value) INLINED { work[base + j] = value; });
  }

  // Two transforms of 8 in turn, since 16 rows at once would not fit the registers.
  template <class Input>
  static ALWAYS_INLINE void leaf_of_16(R* work, Index base, const Input& input) {
    constexpr float c = 0.92387953251128674f, s = 0.38268343236508977f, r = 0.70710678118654752f;
    R evens[8];
    butterfly<8>([&](int j) INLINED { return input(base + 2 * j); },
                 [&](int j, R value) INLINED { evens[j] = value; });
    SET_ASIDE(evens);
    butterfly<8>([&](int j) INLINED { return input(base + 2 * j + 1); }, [&](int j, R odd) INLINED {
      if (j % 4 == 1) odd = odd * Planar<float>{c, s};
      if (j % 4 == 2) odd = {(odd.re - odd.im) * r, (odd.re + odd.im) * r};
      if (j % 4 == 3) odd = odd * Planar<float>{s, c};
      work[base + j] = j < 4 ? evens[j] + odd : add_turned(evens[j], odd);
      work[base + j + 8] = j < 4 ? evens[j] - odd : subtract_turned(evens[j], odd);
    });
  }

  template <class Input>
  NEVER_INLINE void descend(R* work, Index base, Index span, const Planar<Factor>* twiddles,
                            const Input& shared) const {
    const Input input = shared;  // in registers, where no store can change it
    const Index part = span / 8, end = base + span;
    if (span > 256) {
      for (; base < end; base += part) descend(work, base, part, twiddles + 7 * part, shared);
    } else if (span == 16 || span == 128) {
      for (; base < end; base += 16) leaf_of_16(work, base, input);
    } else {
      for (; base < end; base += 8) leaf_of_8(work, base, input);
    }
    R* rows = work + end - span;
    if (span == 32 || span == 256)
      for (R* part_of_32 = rows; part_of_32 < rows + span; part_of_32 += 32)
        combine<4>(part_of_32, Known<8>{}, twiddles + (span == 256 ? 7 * part : 0));
    if (span > 32) combine_eight(rows, part, twiddles);
  }

  Index size_;
  std::vector<std::int32_t> order_;
  std::vector<Planar<Factor>> twiddles_;
};

using LaneFft = LaneTransform<Row, float>;

// Replaces `rows` by their forward transform, in the order in which the inverse reads it.
inline void forward_in_place(const LaneFft& fft, Index size, Row* rows, Row* work) {
  // Exchanging real and imaginary parts turns the inverse transform into the forward one.
  fft.run(
      work,
      [&fft, rows](Index position) INLINED {
        const Row& row = rows[fft.frequency(position)];
        return Row{row.im, row.re};
      },
      [work](Index frequency, Row value) INLINED { work[frequency] = {value.im, value.re}; });
  for (Index position = 0; position < size; ++position)
    rows[position] = work[fft.frequency(position)];
}

// Fills rows with lane l from sources[l], which holds counts[l] values; the rest is zero.
inline void gather_lanes(const Complex* const* sources, const Index* counts, Index size,
                         Row* rows) {
  const Index longest = *std::max_element(counts, counts + kLanes);
  Index at = 0;
  for (; at < longest; at += kLanes / 2) {
    Vector tile[LANES];
    for (Index lane = 0; lane < kLanes; ++lane) {
      const Index left = counts[lane] - at;
      tile[lane] = left >= kLanes / 2 ? load(sources[lane] + at) : Vector{};
      if (left > 0 && left < kLanes / 2)
        __builtin_memcpy(&tile[lane], sources[lane] + at, left * sizeof(Complex));
    }
    transpose(tile);
    for (Index j = 0; j < kLanes / 2; ++j) rows[at + j] = {tile[2 * j], tile[2 * j + 1]};
  }
  std::fill(rows + at, rows + size, Row{});
}

// Writes the first `lanes` lanes of the rows, times `scale`, one after the other.
inline void scatter_lanes(const Row* rows, float scale, Index size, Index lanes, Complex* out) {
  for (Index at = 0; at < size; at += kLanes / 2) {
    Vector tile[LANES];
    for (Index j = 0; j < kLanes / 2; ++j)
      tile[2 * j] = rows[at + j].re * scale, tile[2 * j + 1] = rows[at + j].im * scale;
    transpose(tile);
    for (Index lane = 0; lane < lanes; ++lane)
      __builtin_memcpy(static_cast<void*>(out + lane * size + at), &tile[lane], sizeof(Vector));
  }
}
