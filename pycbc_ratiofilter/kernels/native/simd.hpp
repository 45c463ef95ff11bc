// Vectors of LANES floats. Each instruction set's source file defines LANES and includes this
// inside a namespace of its own.

constexpr Index kLanes = LANES;
constexpr double kTwoPi = 6.283185307179586476925;
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))
// Moves a value to memory, where the compiler would choose worse ones. AVX-512 has room for all.
#if LANES == 16
#define SET_ASIDE(value) static_cast<void>(value)
#else
#define SET_ASIDE(value) asm("" : "+m"(value))
#endif

typedef float Vector __attribute__((vector_size(4 * LANES)));
typedef std::int32_t Integers __attribute__((vector_size(4 * LANES)));
using EachLane = std::make_index_sequence<LANES>;

template <class Real>
struct Planar {
  Real re, im;
};
using Row = Planar<Vector>;

template <class A>
ALWAYS_INLINE Planar<A> operator+(Planar<A> a, Planar<A> b) { return {a.re + b.re, a.im + b.im}; }
template <class A>
ALWAYS_INLINE Planar<A> operator-(Planar<A> a, Planar<A> b) { return {a.re - b.re, a.im - b.im}; }
template <class A, class B>
ALWAYS_INLINE Planar<A> operator*(Planar<A> a, Planar<B> b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
// a * b + c, in four fused operations.
template <class B>
ALWAYS_INLINE Row multiply_add(Row a, Planar<B> b, Row c) {
  return {(c.re + a.re * b.re) - a.im * b.im, (c.im + a.re * b.im) + a.im * b.re};
}
template <class A>
ALWAYS_INLINE A norm(Planar<A> a) { return a.re * a.re + a.im * a.im; }
ALWAYS_INLINE Planar<float> planar(const Complex& z) { return {z.real(), z.imag()}; }
// Every squared magnitude exceeds that of a level under zero.
ALWAYS_INLINE float signed_square(float level) { return level * std::fabs(level); }
ALWAYS_INLINE Vector maximum(Vector a, Vector b) { return a > b ? a : b; }
ALWAYS_INLINE Index modulo(Index value, Index period) {
  const Index rest = value % period;
  return rest < 0 ? rest + period : rest;
}

#ifdef __clang__
#define SHUFFLE(a, b, index) __builtin_shufflevector(a, b, (index)...)
#else
#define SHUFFLE(a, b, index) __builtin_shuffle(a, b, Integers{std::int32_t(index)...})
#endif

template <int Half, std::size_t... I>
ALWAYS_INLINE Vector zip(Vector a, Vector b, std::index_sequence<I...>) {
  return SHUFFLE(a, b, I / 2 + I % 2 * LANES + Half * LANES / 2);
}
template <int Odd, std::size_t... I>
ALWAYS_INLINE Vector unzip(Vector a, Vector b, std::index_sequence<I...>) {
  return SHUFFLE(a, b, 2 * I + Odd);
}
// The even lanes of a, and the odd ones of b.
template <std::size_t... I>
ALWAYS_INLINE Vector alternate(Vector a, Vector b, std::index_sequence<I...>) {
  return SHUFFLE(a, b, I + I % 2 * LANES);
}
// Lane i takes lane i ^ Distance.
template <int Distance, std::size_t... I>
ALWAYS_INLINE Vector exchange(Vector a, std::index_sequence<I...>) {
  return SHUFFLE(a, a, I ^ Distance);
}
template <std::size_t... I>
ALWAYS_INLINE Vector lane_numbers(std::index_sequence<I...>) { return Vector{float(I)...}; }

ALWAYS_INLINE Vector load(const void* source) {
  Vector value;
  __builtin_memcpy(&value, source, sizeof value);
  return value;
}
// The first `count` values, however few remain in the array; the other lanes are zero.
ALWAYS_INLINE Vector load(const float* source, Index count) {
  if (count >= kLanes) return load(source);
  float padded[LANES] = {};
  std::copy_n(source, count, padded);
  return load(padded);
}
ALWAYS_INLINE void store(float* target, Vector value) {
  __builtin_memcpy(target, &value, sizeof value);
}
// AVX2 shuffles quickly only within half a vector, so there the halves are moved on their own.
ALWAYS_INLINE Row load_row(const Complex* source) {
#if LANES == 8
  const float* parts = reinterpret_cast<const float*>(source);
  const Vector low = _mm256_loadu2_m128(parts + 8, parts);
  const Vector high = _mm256_loadu2_m128(parts + 12, parts + 4);
  return {_mm256_shuffle_ps(low, high, 0x88), _mm256_shuffle_ps(low, high, 0xdd)};
#else
  const Vector low = load(source), high = load(source + LANES / 2);
  return {unzip<0>(low, high, EachLane{}), unzip<1>(low, high, EachLane{})};
#endif
}
ALWAYS_INLINE void store_row(Complex* target, Row row) {
  const Vector low = zip<0>(row.re, row.im, EachLane{}), high = zip<1>(row.re, row.im, EachLane{});
  __builtin_memcpy(static_cast<void*>(target), &low, sizeof low);
  __builtin_memcpy(static_cast<void*>(target + LANES / 2), &high, sizeof high);
}
ALWAYS_INLINE Row load_row(const Complex* source, Index count) {
  if (count >= kLanes) return load_row(source);
  Complex padded[LANES] = {};
  std::copy_n(source, count, padded);
  return load_row(padded);
}
ALWAYS_INLINE void store_row(Complex* target, Row row, Index count) {
  if (count >= kLanes) return store_row(target, row);
  Complex padded[LANES];
  store_row(padded, row);
  std::copy_n(padded, count, target);
}
ALWAYS_INLINE Planar<float> lane_of(const Row& row, Index lane) {
  return {row.re[lane], row.im[lane]};
}

// Every lane becomes the sum of the lanes that are a multiple of `Nearest` from it.
template <int Nearest, int Distance = LANES / 2>
ALWAYS_INLINE Vector add_lanes(Vector a) {
  if constexpr (Distance < Nearest) return a;
  else return add_lanes<Nearest, Distance / 2>(a + exchange<Distance>(a, EachLane{}));
}
template <int Distance = LANES / 2>
ALWAYS_INLINE float largest_lane(Vector a) {
  if constexpr (Distance == 0) return a[0];
  else return largest_lane<Distance / 2>(maximum(a, exchange<Distance>(a, EachLane{})));
}
ALWAYS_INLINE Complex total(Row row) { return {add_lanes<1>(row.re)[0], add_lanes<1>(row.im)[0]}; }

// Bit i is set where a[i] > b[i].
ALWAYS_INLINE unsigned greater_lanes(Vector a, Vector b) {
#if LANES == 16
  return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
#elif LANES == 8
  return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_GT_OQ));
#else
  const Integers bits = (a > b) & Integers{1, 2, 4, 8};
  return bits[0] | bits[1] | bits[2] | bits[3];
#endif
}

ALWAYS_INLINE void transpose(Vector (&rows)[LANES]) {
#if LANES == 8
  Vector fours[8];
#pragma GCC unroll 2
  for (int i = 0; i < 8; i += 4) {
    const Vector a = _mm256_unpacklo_ps(rows[i], rows[i + 1]);
    const Vector b = _mm256_unpackhi_ps(rows[i], rows[i + 1]);
    const Vector c = _mm256_unpacklo_ps(rows[i + 2], rows[i + 3]);
    const Vector d = _mm256_unpackhi_ps(rows[i + 2], rows[i + 3]);
    fours[i] = _mm256_shuffle_ps(a, c, 0x44), fours[i + 1] = _mm256_shuffle_ps(a, c, 0xee);
    fours[i + 2] = _mm256_shuffle_ps(b, d, 0x44), fours[i + 3] = _mm256_shuffle_ps(b, d, 0xee);
  }
#pragma GCC unroll 4
  for (int i = 0; i < 4; ++i) {
    rows[i] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x20);
    rows[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
  }
#else
#pragma GCC unroll 4
  for (int stage = 1; stage < LANES; stage *= 2) {
    Vector zipped[LANES];
#pragma GCC unroll 8
    for (int i = 0; i < LANES / 2; ++i) {
      zipped[2 * i] = zip<0>(rows[i], rows[i + LANES / 2], EachLane{});
      zipped[2 * i + 1] = zip<1>(rows[i], rows[i + LANES / 2], EachLane{});
    }
#pragma GCC unroll 16
    for (int i = 0; i < LANES; ++i) rows[i] = zipped[i];
  }
#endif
}

// What is left of a phase, of under 2^51 cycles, after the nearest whole number of them.
ALWAYS_INLINE float part_cycle(double cycles) {
  constexpr double kRounder = 6755399441055744.0;
  return float(cycles - ((cycles + kRounder) - kRounder));
}

// exp(2 pi i cycles) for |cycles| <= 1/2, to 1e-7: Taylor series within the nearest quadrant.
ALWAYS_INLINE Row phasor(Vector cycles) {
  const Integers quadrant = __builtin_convertvector(cycles * 4 + 4.5f, Integers) - 4;
  const Vector x = (cycles - __builtin_convertvector(quadrant, Vector) * 0.25f) * float(kTwoPi);
  const Vector y = x * x;
  const Vector sine =
      x + x * y * (-1.f / 6 + y * (1.f / 120 + y * (-1.f / 5040 + y * (1.f / 362880))));
  const Vector cosine = 1 + y * (-0.5f + y * (1.f / 24 + y * (-1.f / 720 + y * (1.f / 40320))));
  const Integers odd = (quadrant & 1) != 0, opposite = (quadrant & 2) != 0;
  const Vector re = odd ? -sine : cosine, im = odd ? cosine : sine;
  return {opposite ? -re : re, opposite ? -im : im};
}

// exp(2 pi i (start + lane * step)).
ALWAYS_INLINE Row phase_ramp(double start, double step) {
  float cycles[LANES];
  for (int lane = 0; lane < LANES; ++lane) cycles[lane] = part_cycle(start + lane * step);
  return phasor(load(cycles));
}

inline Planar<float> unit_phasor(double cycles) {
  const double angle = kTwoPi * (cycles - std::floor(cycles));
  return {float(std::cos(angle)), float(std::sin(angle))};
}

// Uninitialised storage, aligned for vectors.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index count)
      : data_(static_cast<T*>(::operator new(sizeof(T) * count, std::align_val_t(64)))) {}
  Buffer(const Buffer&) = delete;
  ~Buffer() { ::operator delete(data_, std::align_val_t(64)); }
  ALWAYS_INLINE T* get() const { return data_; }
  ALWAYS_INLINE T& operator[](Index i) const { return data_[i]; }

 private:
  T* data_;
};

// Weights of the six nodes from 2 below to 3 above, for a point x past a node.
template <class Scalar, class Real>
ALWAYS_INLINE void quintic_weights(Real x, Real (&weights)[6]) {
  const Real a = x + 2, b = x + 1, d = x - 1, e = x - 2, f = x - 3;
  const Real ab = a * b, cd = x * d, ef = e * f;
  const Real outer = ab * ef * Scalar(1.0 / 12), upper = cd * ef, lower = ab * cd;
  weights[0] = b * upper * Scalar(-1.0 / 120);
  weights[1] = a * upper * Scalar(1.0 / 24);
  weights[2] = -d * outer;
  weights[3] = x * outer;
  weights[4] = f * lower * Scalar(-1.0 / 24);
  weights[5] = e * lower * Scalar(1.0 / 120);
}
