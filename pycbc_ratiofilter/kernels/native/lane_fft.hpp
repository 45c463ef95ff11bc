// An unscaled inverse FFT of one independent series in each vector lane, so nothing is shuffled.
// Depth-first, radix 8, decimated in time. The caller's work is fused into the first and last pass.

// a + i b, and a - i b.
template <class R>
ALWAYS_INLINE R add_turned(R a, R b) { return {a.re - b.im, a.im + b.re}; }
template <class R>
ALWAYS_INLINE R subtract_turned(R a, R b) { return {a.re + b.im, a.im - b.re}; }

template <class R>
ALWAYS_INLINE void butterfly(R& a, R& b, R& c, R& d) {
  const R even = a + c, odd = b + d, near = a - c, far = b - d;
  a = even + odd, b = add_turned(near, far), c = even - odd, d = subtract_turned(near, far);
}

template <class R>
ALWAYS_INLINE void butterfly(R (&x)[4]) { butterfly(x[0], x[1], x[2], x[3]); }

template <class R>
ALWAYS_INLINE void butterfly(R (&x)[8]) {
  constexpr float kRoot = 0.70710678118654752f;
  butterfly(x[0], x[2], x[4], x[6]);
  butterfly(x[1], x[3], x[5], x[7]);
  const R e0 = x[0], e1 = x[2], e2 = x[4], e3 = x[6], o0 = x[1], o2 = x[5];
  const R o1 = {(x[3].re - x[3].im) * kRoot, (x[3].re + x[3].im) * kRoot};
  const R o3 = {(x[7].re + x[7].im) * -kRoot, (x[7].re - x[7].im) * kRoot};
  x[0] = e0 + o0, x[1] = e1 + o1, x[2] = add_turned(e2, o2), x[3] = e3 + o3;
  x[4] = e0 - o0, x[5] = e1 - o1, x[6] = subtract_turned(e2, o2), x[7] = e3 - o3;
}

// Rows of type R are multiplied by factors of type Planar<Factor>. The last pass, which joins eight
// transforms of consecutive positions, adds in the type Last.
template <class R, class Factor, class Last = R>
class LaneTransform {
 public:
  // The size is a power of two, at least 32.
  explicit LaneTransform(Index size) : size_(size), order_(size) {
    for (leaf_ = size; leaf_ > 16;) leaf_ /= 8;
    for (Index position = 0; position < size; ++position) {
      Index index = 0, step = 1, rest = position;
      for (Index span = size; span > leaf_; span /= 8, step *= 8) {
        index += rest / (span / 8) * step;
        rest %= span / 8;
      }
      order_[position] = std::int32_t(index + rest * step);
    }
    for (Index span = size; span > leaf_; span /= 8)
      for (Index k = 0; k < span / 8; ++k)
        for (int j = 1; j < 8; ++j) {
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

  // Reads input(position), and calls output(time, value). `work` holds `size` rows; the output
  // may store each value at work[time].
  template <class Input, class Output>
  ALWAYS_INLINE void run(R* work, Input input, Output output) const {
    const Index eighth = size_ / 8;
    for (int j = 0; j < 8; ++j)
      descend(work, j * eighth, eighth, twiddles_.data() + 7 * eighth, input);
    combine<Last>(work, eighth, twiddles_.data(), output);
  }

 private:
  template <class Sum, class Output>
  static ALWAYS_INLINE void combine(const R* rows, Index eighth, const Planar<Factor>* twiddles,
                                    Output output) {
    for (Index k = 0; k < eighth; ++k, twiddles += 7) {
      Sum x[8];
#pragma GCC unroll 8
      for (int j = 0; j < 8; ++j) {
        const R row = j ? rows[k + j * eighth] * twiddles[j - 1] : rows[k];
        x[j] = {{row.re}, {row.im}};
      }
      butterfly(x);
#pragma GCC unroll 8
      for (int j = 0; j < 8; ++j) output(k + j * eighth, x[j]);
    }
  }

  template <int Size, class Input>
  static ALWAYS_INLINE void leaves(R* work, Index begin, Index end, Input input) {
    for (Index base = begin; base < end; base += Size) {
      R x[Size];
#pragma GCC unroll 8
      for (int j = 0; j < Size; ++j) x[j] = input(base + j);
      butterfly(x);
#pragma GCC unroll 8
      for (int j = 0; j < Size; ++j) work[base + j] = x[j];
    }
  }

  // Two transforms of 8 in turn, since 16 rows at once would not fit the registers.
  template <class Input>
  static ALWAYS_INLINE void leaves_of_16(R* work, Index begin, Index end, Input input) {
    constexpr float c = 0.92387953251128674f, s = 0.38268343236508977f, r = 0.70710678118654752f;
    constexpr Planar<float> kTurns[8] = {{1, 0}, {c, s},  {r, r},  {s, c},
                                         {0, 1}, {-s, c}, {-r, r}, {-c, s}};
    for (Index base = begin; base < end; base += 16) {
      R even[8], odd[8];
#pragma GCC unroll 8
      for (int j = 0; j < 8; ++j) even[j] = input(base + 2 * j);
      butterfly(even);
#pragma GCC unroll 8
      for (int j = 0; j < 8; ++j) odd[j] = input(base + 2 * j + 1);
      butterfly(odd);
#pragma GCC unroll 8
      for (int j = 0; j < 8; ++j) {
        const R turned = j % 4 ? odd[j] * kTurns[j] : odd[j];
        work[base + j] = j == 4 ? add_turned(even[j], turned) : even[j] + turned;
        work[base + j + 8] = j == 4 ? subtract_turned(even[j], turned) : even[j] - turned;
      }
    }
  }

  template <class Input>
  void descend(R* work, Index base, Index span, const Planar<Factor>* twiddles,
               Input input) const {
    if (span > 8 * leaf_) {
      for (int j = 0; j < 8; ++j)
        descend(work, base + j * (span / 8), span / 8, twiddles + 7 * (span / 8), input);
    } else if (leaf_ == 4) {
      leaves<4>(work, base, base + span, input);
    } else if (leaf_ == 8) {
      leaves<8>(work, base, base + span, input);
    } else {
      leaves_of_16(work, base, base + span, input);
    }
    R* rows = work + base;
    if (span > leaf_)
      combine<R>(rows, span / 8, twiddles, [rows](Index i, R value) INLINED { rows[i] = value; });
  }

  Index size_, leaf_;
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
